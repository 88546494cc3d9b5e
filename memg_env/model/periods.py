"""Periods on the wall clock. A step belongs to the period in which it starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from memg_env.data.runs import LONGEST_DAYS as LONGEST_DAYS
from memg_env.utils.array_types import Floats

Period = Literal["day", "month", "year"]
Times = NDArray[np.datetime64]
# From an episode's wall clock, in minutes since its first midnight, to timetables by name.
ClockRule = Callable[[NDArray[np.int64]], dict[str, Floats]]


def bounds_of(period: Period, wall_clock: Times) -> tuple[Times, Times]:
    """When the period of each moment begins and ends."""
    start = wall_clock.astype(f"datetime64[{period[0].upper()}]")
    return start.astype("datetime64[m]"), (start + 1).astype("datetime64[m]")


def _never_back(wall_clock: Times) -> Times:
    """The clock waits through the hour that autumn repeats."""
    return np.maximum.accumulate(wall_clock.astype("datetime64[m]"), axis=-1)


@dataclass(frozen=True)
class GoesOn:
    """0 in the last step of a period or of the episode, and 1 in all others."""

    period: Period

    def __call__(self, wall_clock: Times) -> Floats:
        start, _ = bounds_of(self.period, _never_back(wall_clock))
        return np.pad(start[:, 1:] == start[:, :-1], [(0, 0), (0, 1)]).astype(float)


@dataclass(frozen=True)
class Began:
    """0 in the first step of a period, unless the episode begins with it, and 1 in all others."""

    period: Period

    def __call__(self, wall_clock: Times) -> Floats:
        return np.pad(GoesOn(self.period)(wall_clock)[:, :-1], [(0, 0), (1, 0)], constant_values=1)


@dataclass(frozen=True)
class Covered:
    """The share of each step's period that lies within the episode."""

    period: Period
    step_minutes: int
    of_longest: bool = False  # as a share of the longest such period, to count days

    def __call__(self, wall_clock: Times) -> Floats:
        clock, step = _never_back(wall_clock), np.timedelta64(self.step_minutes, "m")
        clock -= (clock - clock.astype("datetime64[D]")) % step
        start, end = bounds_of(self.period, clock)
        covered = np.minimum(end, clock[:, -1:] + step) - np.maximum(start, clock[:, :1])
        longest = np.timedelta64(LONGEST_DAYS[self.period], "D")
        return np.asarray(covered / (longest if self.of_longest else end - start), float)


@dataclass(frozen=True)
class PeakWeight:
    """1 / `days`; or 1 over the days of each step's period in the episode, if those are fewer."""

    period: Period
    days: int

    def __call__(self, wall_clock: Times) -> Floats:
        clock = _never_back(wall_clock)
        start, end = (bound.astype("datetime64[D]") for bound in bounds_of(self.period, clock))
        dates = clock.astype("datetime64[D]")
        days = np.minimum(end, dates[:, -1:] + 1) - np.maximum(start, dates[:, :1])
        return 1 / np.minimum(days.astype(float), self.days)


def row_shares(period: Period, wall_clock: Times, steady_clock: Times, step_minutes: int) -> Floats:
    """The share of its period that passes on the wall clock in each row of a table."""
    clock, step = _never_back(wall_clock), np.timedelta64(step_minutes, "m")
    passes = np.append(np.where(np.diff(steady_clock) == step, np.diff(clock), step), step)
    start, end = bounds_of(period, clock)
    return np.asarray(passes / (end - start), float)
