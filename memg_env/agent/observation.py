"""The layout of the observation vector, and its translation back to physical values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.readings import reading_formulas, stamp_of
from memg_env.agent.requests import LoadCurve, load_curves
from memg_env.agent.scales import Scales
from memg_env.forecasts.events import Moment
from memg_env.kernel.constants import BOUND as BOUND
from memg_env.kernel.constants import CLOCK as CLOCK
from memg_env.kernel.constants import LINEAR as LINEAR
from memg_env.kernel.constants import NEARNESS
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError, suggest


def compress(scaled: Floats) -> Floats:
    """Linear up to `LINEAR`, and logarithmic from there to `BOUND`."""
    size = np.abs(scaled)
    size = np.minimum(size, LINEAR) + np.log(np.maximum(size, LINEAR) / LINEAR)
    return np.copysign(np.minimum(size, BOUND), scaled)


def _decompress(observed: Floats) -> Floats:
    return observed.clip(-LINEAR, LINEAR) * np.exp(np.maximum(np.abs(observed) - LINEAR, 0))


class EpisodeClock(NamedTuple):
    """Between an episode's step and the entry `episode_progress`, as numbers or as arrays."""

    episode_steps: int
    day_steps: int
    is_unbroken: bool

    def progress(self, step: Any) -> Any:
        if not self.is_unbroken:
            return step / self.episode_steps
        return (1 + (self.episode_steps - step) / self.day_steps) ** -NEARNESS

    def step(self, progress: Any, day_progress: Any) -> Any:
        """Unrounded. A longer run's steps count from its end; before that, it is the first day."""
        if not self.is_unbroken:
            return progress * self.episode_steps
        days_left = np.maximum(progress, 1e-30) ** (-1 / NEARNESS) - 1
        step = self.episode_steps - days_left * self.day_steps
        return np.where(step > -0.5, step, day_progress * self.day_steps)[()]


@dataclass(frozen=True)
class Situation:
    """An observation in physical units, as `Task.decode` returns it.

    Where the env's `observe` leaves entries out, those stocks and series are absent, and a field of
    the clock that cannot be decoded is None.

    ## Fields
    - `step`: the present step of the episode, from 0.
    - `hour`: when that step starts on the wall clock; 13.5 is 13:30.
    - `day_of_year`: from 1 on 1 January.
    - `weekend`: whether it is Saturday or Sunday.
    - `stocks`: each stock's level at the start of the step, by a name such as "battery.energy_kwh".
    - `outlook`: each series by name, with a value for each step from the present one on, for 24
      hours or to the end of the episode. Beyond the first value it is a forecast, unless the series
      is published. For cars and unannounced outages it is what the training days suggest.
    - `time`: when the step starts on the wall clock. It and the `readings` come with a single env's
      observation as it is; for a copy or a batch's row it is None.
    - `readings`: what was measured in the last step, by its column in the episode table, such as
      "grid.import_kw": each device's powers, and what it reports. The first step has none.
    """

    step: int
    hour: float
    day_of_year: int
    weekend: bool
    stocks: dict[str, float]
    outlook: dict[str, Floats]
    time: pd.Timestamp | None = None
    readings: Mapping[str, float] = field(default_factory=dict)


class ObservationLayout:
    """The clock, the stocks, 24 hours of each series, and the present value of each event input."""

    def __init__(self, network: Network, scales: Scales) -> None:
        self._network = network
        self.input_scales, self.stock_scales = scales
        self.episode_clock = EpisodeClock(
            network.episode_steps, network.day_steps, network.is_unbroken
        )
        series = list(network.inputs)[: len(network.inputs) - len(network.events)]
        leads = range(network.day_steps)
        outlook = [f"{name}[+{lead}]" for name in series for lead in leads]
        self.names = (*CLOCK, *network.stocks, *outlook, *network.events)
        self.outlook_start = len(CLOCK) + len(network.stocks)
        entries = [len(leads)] * len(series) + [1] * len(network.events)
        self.scales = np.concatenate(
            [np.ones(len(CLOCK)), self.stock_scales, self.input_scales.repeat(entries)]
        )

    @property
    def events_start(self) -> int:
        return len(self.names) - len(self._network.events)

    @cached_property
    def reading_names(self) -> tuple[str, ...]:
        return tuple(reading_formulas(self._network))

    @cached_property
    def load_curves(self) -> dict[str, LoadCurve]:
        return load_curves(self._network)

    def moment(self, situation: Situation) -> Moment:
        steps_left = self._network.episode_steps - situation.step
        return Moment(situation.hour, situation.day_of_year, situation.weekend, steps_left)

    def clock(self, wall_clock: NDArray[np.datetime64]) -> Singles:
        """The clock entries at each step and after the last one: [episode, step, entry]."""
        network = self._network
        end = wall_clock[:, -1:] + np.timedelta64(60 // network.steps_per_hour, "m")
        time = pd.DatetimeIndex(np.hstack([wall_clock, end]).ravel())
        step = np.tile(np.arange(network.episode_steps + 1), len(wall_clock))
        hour, weekend = time.hour + time.minute / 60, time.day_of_week >= 5
        entries = self._clock_entries(step, hour, time.day_of_year, weekend)
        return np.stack(entries, axis=-1, dtype=np.float32).reshape(len(wall_clock), -1, len(CLOCK))

    def _clock_entries(self, step: Any, hour: Any, day_of_year: Any, weekend: Any) -> list[Any]:
        day_steps = self._network.day_steps
        angles = 2 * np.pi * hour / 24, 2 * np.pi * (day_of_year - 1) / 366
        turns = (wave(angle) for angle in angles for wave in (np.sin, np.cos))
        return [self.episode_clock.progress(step), step % day_steps / day_steps, *turns, weekend]

    def encode(self, situation: Situation) -> Floats:
        """The inverse of `decode`. Of an event input it takes only the present value."""
        network, step = self._network, situation.step
        if not 0 <= step <= network.episode_steps:
            raise InputError(f"step: should be from 0 to {network.episode_steps}, not {step}")
        _check_names("stocks", situation.stocks, network.stocks)
        _check_names("outlook", situation.outlook, network.inputs)
        parts = [[situation.stocks[name] for name in network.stocks]]
        for name in network.inputs:
            size = 1 if name in network.events else network.day_steps
            needed = min(size, network.episode_steps - step)
            ahead = np.ravel(situation.outlook[name])[:needed].tolist()
            if len(ahead) < needed:
                raise InputError(f"outlook: {name} needs {needed} values, and has {len(ahead)}")
            parts.append(ahead + [0.0] * (size - needed))
        clock = self._clock_entries(step, situation.hour, situation.day_of_year, situation.weekend)
        values = np.concatenate([clock, *parts])
        for entry in np.flatnonzero(~np.isfinite(values)):
            raise InputError(f"{self.names[entry]}: should be a number, not {values[entry]}")
        return compress(values / self.scales)

    def decode(self, observation: ArrayLike) -> Situation:
        """The outlook of an event input holds only its present value."""
        network = self._network
        values = np.asarray(observation, dtype=float)
        if values.shape != self.scales.shape:
            raise InputError(f"an observation has shape {self.scales.shape}, not {values.shape}")
        values = _decompress(values) * self.scales
        *progress, hour_sin, hour_cos, season_sin, season_cos, weekend = values[: len(CLOCK)]
        step = round(self.episode_clock.step(*progress))
        stocks = values[len(CLOCK) : self.outlook_start].tolist()
        left = network.episode_steps - step
        series = values[self.outlook_start : self.events_start].reshape(-1, network.day_steps)
        outlook = [*series[:, :left], *values[self.events_start :, None][:, :left]]
        time, readings = stamp_of(observation, self.reading_names)
        return Situation(
            step=step,
            hour=_position(hour_sin, hour_cos, 24 * 60) / 60,
            day_of_year=_position(season_sin, season_cos, 366) + 1,
            weekend=bool(weekend),
            stocks=dict(zip(network.stocks, stocks, strict=True)),
            outlook=dict(zip(network.inputs, outlook, strict=True)),
            time=time,
            readings=readings,
        )


def _check_names(what: str, given: Mapping[str, Any], known: Mapping[str, Any]) -> None:
    for name in sorted(given.keys() - known.keys()):
        raise InputError(f"{what}: there is no {name!r}; {suggest(name, known)}")
    if lacking := [name for name in known if name not in given]:
        raise InputError(f"{what}: missing {', '.join(lacking)}")


def _position(sin: float, cos: float, period: int) -> int:
    return round(np.arctan2(sin, cos) / (2 * np.pi) * period) % period
