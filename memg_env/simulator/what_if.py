"""What the env would do, and at what marginal prices, on series that a controller expects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from memg_env.kernel.jit import specialise
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.simulator.program import build_program, new_state, recorded_names
from memg_env.simulator.variants import NONE, drop_unfelt_minimums, new_variants, play_variants
from memg_env.simulator.viable_bounds import viable_bounds
from memg_env.utils.array_types import Floats


class Varied(NamedTuple):
    """Each is [variant, step], and has room for more of both than were played."""

    costs: Floats
    positive_kw: Floats  # the flows of the action that was varied
    negative_kw: Floats


class WhatIf:
    """Plays up to an episode. No end target is due, and no store is ever too full or too empty.

    With room for several `variants` of a plan, it plays only up to a day.
    """

    def __init__(self, network: Network, variants: int = 1) -> None:
        steps = network.episode_steps if variants == 1 else network.day_steps
        self._network = network
        self._program = build_program(network)
        _, self._highest_penalty = penalty_range(network)
        self._state = new_state(network, variants, record=True, steps=steps)
        self._variants = new_variants(network, self._program, self._state)
        if variants > 1:
            drop_unfelt_minimums(self._program, self._variants)
        self._column = {name: index for index, name in enumerate(recorded_names(network))}
        self._series = dict(zip(network.series_names, self._state.inputs[0].T, strict=True))
        self._reach = np.zeros((steps, len(network.actions), 3))
        self._reach[..., :2] = -np.inf, np.inf
        self._day_steps = 0
        self._steps = 0
        self._unvaried = np.zeros((1, steps))
        self.varied = [self._outcome_of(action.flows) for action in network.actions]
        example = self._arguments(self._state.actions, NONE, self._unvaried)
        self._kernel = specialise(play_variants, *example)

    def expect(self, series: Mapping[str, Floats], stocks: Mapping[str, float]) -> None:
        """Set the inputs and timetables of the steps ahead, and the stocks before them."""
        for name, expected in self._series.items():
            values = series[name]
            expected[: len(values)] = values
        self._variants.opening[:] = [stocks[name] for name in self._network.stocks]

    def replace(self, name: str, values: Floats) -> None:
        """Expect other values of one series."""
        self._series[name][: len(values)] = values

    def play(self, actions: Floats) -> None:
        """Play `actions`, [step, action]; `step_costs`, `kw` and `prices` then describe it."""
        self._play(actions, NONE, self._unvaried)

    def cost(self, actions: Floats) -> float:
        """Play them, and add up their cost."""
        self.play(actions)
        return float(self.step_costs.sum())

    def vary(self, actions: Floats, index: int, settings: Floats) -> Varied:
        """Play `actions` with each row of `settings`, [variant, step], as their column `index`.

        The result holds until anything else is played.
        """
        self._play(actions, index, np.ascontiguousarray(settings, float))
        return self.varied[index]

    @property
    def step_costs(self) -> Floats:
        return self._variants.costs[0, : self._steps]

    def kw(self, flow: str) -> Floats:
        """A flow in each step, or a stock after it."""
        return self._state.record[0, : self._steps, self._column[flow]]

    @property
    def prices(self) -> dict[str, Floats]:
        """What one more kWh of each carrier would cost in each step."""
        limit = self._highest_penalty
        prices = self._variants.duals[: self._steps].T.clip(-limit, limit)
        return dict(zip(self._network.carriers, prices, strict=False))

    def marginal_prices(self, carrier: str) -> Floats:
        """Like `prices`, but also above the penalty, as a new peak's can be."""
        return self._variants.duals[: self._steps, self._network.carriers.index(carrier)].copy()

    def _play(self, actions: Floats, index: int, settings: Floats) -> None:
        (count, steps), room = settings.shape, self._variants.costs.shape
        if count > room[0] or not len(actions) <= steps <= room[1]:  # the kernel checks no index
            raise ValueError(f"there is room for {room[0]} variants of {room[1]} steps")
        self._steps = len(actions)
        self._kernel(*self._arguments(np.ascontiguousarray(actions, float), index, settings))

    def _arguments(self, actions: Floats, index: int, settings: Floats) -> tuple[Any, ...]:
        plant = self._program, self._state, self._variants, self._reach, self._day_steps
        return *plant, actions, index, settings

    def _outcome_of(self, flows: tuple[str, ...]) -> Varied:
        kw = (self._state.record[:, :, self._column[name]] for name in (flows[0], flows[-1]))
        return Varied(self._variants.costs, *kw)

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickled program would lose its shared views.
        return WhatIf, (self._network, len(self._state.stocks))


class Playback(WhatIf):
    """Plays whole days exactly as the env does, with the stores' limits and targets."""

    def __init__(self, network: Network, steps: int) -> None:
        super().__init__(network)
        self._day_steps = network.day_steps
        self.steps = steps

    def expect(self, series: Mapping[str, Floats], stocks: Mapping[str, float]) -> None:
        series = self._network.with_corridors(series)
        super().expect(series, stocks)
        self._reach = viable_bounds(self._network, series, 1, self.steps)[0]

    @property
    def reach(self) -> Floats:
        return self._reach

    @property
    def record(self) -> dict[str, Floats]:
        names = *self._network.flows, *self._network.stocks
        return {name: self.kw(name).copy() for name in names}

    def __reduce__(self) -> tuple[Any, ...]:
        return Playback, (self._network, self.steps)
