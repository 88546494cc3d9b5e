"""Event inputs: what happens unannounced, such as a car's arrival or an outage.

An event input is neither published nor forecast by the season. Only its present value is observed,
as one entry under its own name at the end of the observation. Event inputs come last in
`network.inputs`, are listed in `network.events`, and are not in `network.measured`.

A device declares them together, with a value for each row of the plant's table:

    (out,) = site.events(MyExpectation(...), {"out": values})

The expectation is a frozen dataclass, so that it pickles and has a stable `repr`. Its `fit` is
handed the training days alone, and returns an `EventModel`. `task.decode` puts the expected
scenario into `Situation.outlook`, and MPC plans on it. Stochastic MPC plans on drawn scenarios, and
a competition's private episodes are drawn too. In every array the inputs stand in the order of
their declaration.
"""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from memg_env.data.episodes import Episodes
from memg_env.utils.array_types import Floats


class Moment(NamedTuple):
    """The clock, as far as an observation tells it."""

    hour: float  # on the wall clock
    day_of_year: int
    weekend: bool
    steps_left: int  # in the episode, with the present one


class EventModel(Protocol):
    """`present` is [input], maybe read back in single precision. A scenario begins with it.

    `steps` is from 1 to `now.steps_left`, and so may span many days.
    """

    def expected(self, present: Floats, now: Moment, steps: int) -> Floats:
        """[step, input]: the one scenario to plan on."""
        ...

    def drawn(
        self, present: Floats, now: Moment, steps: int, count: int, rng: np.random.Generator
    ) -> Floats:
        """[scenario, step, input]: `count` scenarios that could really happen."""
        ...


class Expectation(Protocol):
    def fit(self, days: Floats, wall_clock: NDArray[np.datetime64]) -> EventModel:
        """`days` is [day, step, input] and `wall_clock` [day, step]. Days may have gaps between."""
        ...


def has_next_step(wall_clock: NDArray[np.datetime64]) -> NDArray[np.bool_]:
    """For each step of all days but the very last, whether no missing day lies before the next."""
    return np.diff(wall_clock.ravel()) < np.timedelta64(3, "h")  # the clocks may skip an hour


class ExpectedEvents:
    """All events of a plant. From each input's present value, it gives the scenarios by name."""

    def __init__(self, expectations: Mapping[tuple[str, ...], Expectation], days: Episodes) -> None:
        self._models = [
            (names, rule.fit(days.select(names), days.wall_clock))
            for names, rule in expectations.items()
        ]

    def expected(self, present: Mapping[str, float], now: Moment, steps: int) -> dict[str, Floats]:
        """Each [step]."""
        found: dict[str, Floats] = {}
        for names, model in self._models:
            values = np.array([present[name] for name in names], float)
            found.update(zip(names, model.expected(values, now, steps).T, strict=True))
        return found

    def drawn(
        self,
        present: Mapping[str, float],
        now: Moment,
        steps: int,
        count: int,
        rng: np.random.Generator,
    ) -> dict[str, Floats]:
        """Each [scenario, step]."""
        found: dict[str, Floats] = {}
        for names, model in self._models:
            values = np.array([present[name] for name in names], float)
            drawn = model.drawn(values, now, steps, count, rng)
            found.update(zip(names, np.moveaxis(drawn, 2, 0), strict=True))
        return found
