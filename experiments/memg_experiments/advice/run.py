"""The episode of which the present is taken to be a step, on any date."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import InputError, Plant
from memg_env.data.clock import DAY_S, Seconds, as_seconds, find_zone, wall_clock
from memg_env.data.runs import longest_days
from memg_env.data.table import TimedRows
from memg_env.model.sources import Sources
from memg_env.utils.errors import MAX_YEAR_STEPS, check_limit
from memg_experiments.advice.state import MeasuredState

WEEKS_A_YEAR = 365.2425 / 7
DAYS_AHEAD = 7  # at least, so that the end of an unbroken plant's run does not count


@dataclass(frozen=True)
class Clock:
    """Moments are seconds on the steady clock of the plant's table.

    A table may have UTC offsets and the plant no `timezone`. Beyond that table, the clocks then
    change as they did in its nearest year.
    """

    timezone: str | None
    has_zone: bool
    step_s: int
    own_rows: Seconds  # of the plant's table
    own_offsets: Seconds  # by which its wall clock is ahead
    own_days: Seconds  # where its days begin

    @classmethod
    def of(cls, plant: Plant, sources: Sources) -> Self:
        rows, step_s = as_seconds(sources.steady_clock), 60 * plant.step_minutes
        offsets, days = as_seconds(sources.wall_clock) - rows, rows[sources.day_rows[:, 0]]
        return cls(plant.timezone, sources.table.has_zone, step_s, rows, offsets, days)

    def moment(self, name: str, time: pd.Timestamp) -> int:
        if time.tz and not self.has_zone:
            raise InputError(
                f"state: {name} has a UTC offset, and the plant has no `timezone`; "
                "give the time on the wall clock"
            )
        given, written = round(time.timestamp()), round(time.tz_localize(None).timestamp())
        if time.tz and self.timezone:
            return given
        around = self._offsets(written + np.array([-DAY_S, DAY_S]))
        moments = written - np.union1d(around, self.own_offsets)
        moments = moments[moments + self._offsets(moments) == written]
        if time.tz and (given in moments or not len(moments)):
            return given
        if len(moments) != 1:
            raise InputError(
                f"state: {name}: the clocks skip or repeat {time}; give it with its UTC offset"
            )
        return int(moments[0])

    def moments_of(self, rows: TimedRows) -> Seconds:
        """Of a table that was read in the plant's `timezone`. Without one, its wall clock holds."""
        if self.timezone or (rows.steady + self._offsets(rows.steady) == rows.wall).all():
            return rows.steady
        return rows.wall - self._offsets(rows.wall - self._offsets(rows.wall))

    def wall(self, moments: Seconds) -> NDArray[np.datetime64]:
        return (moments + self._offsets(moments)).astype("M8[s]")

    def _offsets(self, moments: Seconds) -> Seconds:
        if self.timezone:
            return wall_clock(moments, find_zone(self.timezone)) - moments
        years = (moments - moments.clip(*self.own_rows[[0, -1]])) / (WEEKS_A_YEAR * 7 * DAY_S)
        weeks = np.round(np.sign(years) * np.ceil(np.abs(years)) * WEEKS_A_YEAR)
        rows = self.own_rows.searchsorted(moments - weeks * 7 * DAY_S, "right") - 1
        return self.own_offsets[rows.clip(min=0)]

    def day_start(self, moment: int) -> int:
        """The plant's days are blocks of 24 hours, which a change of the clocks does not move."""
        nearest = int(self.own_days[np.abs(self.own_days - moment).argmin()])
        return moment - (moment - nearest) % DAY_S

    def period_edge(self, period: str, moment: int, later: int = 0) -> int:
        """The first step of the calendar period that holds the moment, or of a `later` one."""
        edge = self.wall(np.array([moment])).astype(f"M8[{period[0].upper()}]")[0] + later
        near = self.day_start(int(edge.astype("M8[s]").astype(np.int64)) - DAY_S)
        steps = np.arange(near, near + 4 * DAY_S, self.step_s)
        return int(steps[(self.wall(steps) >= edge).argmax()])


@dataclass(frozen=True)
class Run:
    """Its three moments are the starts of steps."""

    clock: Clock
    start: int
    now: int
    end: int

    @property
    def step(self) -> int:
        return (self.now - self.start) // self.clock.step_s

    @property
    def steps(self) -> int:
        return (self.end - self.start) // self.clock.step_s

    @cached_property
    def moments(self) -> Seconds:
        return np.arange(self.start, self.end, self.clock.step_s)

    @cached_property
    def wall_clock(self) -> NDArray[np.datetime64]:
        return self.clock.wall(self.moments)

    @property
    def time(self) -> pd.Timestamp:
        return pd.Timestamp(self.wall_clock[self.step])

    @property
    def ahead(self) -> slice:
        """The steps of the outlook."""
        return slice(self.step, min(self.step + DAY_S // self.clock.step_s, self.steps))

    @property
    def late_steps(self) -> int:
        """By which it begins later than a day of the plant; see `Episodes`."""
        return (self.start - self.clock.day_start(self.start + DAY_S // 2)) // self.clock.step_s

    def moment(
        self, state: MeasuredState, name: str, meaning: str, needed: bool = True
    ) -> int | None:
        time = state.time(name, meaning, needed)
        return None if time is None else self.clock.moment(name, time)


def read_run(plant: Plant, clock: Clock, state: MeasuredState) -> Run:
    """An unbroken plant's run is of whole billing periods, and goes on for a week or more."""

    def step_start(name: str, meaning: str, needed: bool) -> int | None:
        if (time := state.time(name, meaning, needed)) is None:
            return None
        moment = clock.moment(name, time)
        return moment - (moment - clock.day_start(moment)) % clock.step_s

    meaning = "now, on the wall clock, such as 2027-01-04 08:00"
    now = step_start("time", meaning, True) or int(clock.own_days[-1])
    periods = [each.billing_period for each in plant.all_devices.values() if each.billing_period]
    counted = [period for period in periods if isinstance(period, int)]
    days = plant.episode_days
    is_needed = days > 1 if days else bool(counted)
    meaning = f"when the present {f'episode of {days} days' if days else 'billing period'} began"
    start = step_start("episode_start", meaning * is_needed, is_needed)
    end = None if days else step_start("episode_end", "", False)
    period = max(periods, key=longest_days, default=None)
    if days:
        start = start or clock.day_start(now)
        end = start + days * DAY_S
    elif isinstance(period, str):
        start = start or clock.period_edge(period, now)
        end = end or clock.period_edge(period, now + DAYS_AHEAD * DAY_S, later=1)
    else:
        start = start or clock.day_start(now) - DAY_S  # some forecasts read yesterday
        is_slow = plant.splits is not None and not period  # a slow store lengthens its episodes
        ahead_s = max(DAYS_AHEAD, plant.partition.episode_days * is_slow) * DAY_S
        whole_s = (period or 1) * DAY_S
        end = end or start + ((now + ahead_s - start) // whole_s + 1) * whole_s
    if not start <= now < end:
        first, last = pd.DatetimeIndex(clock.wall(np.array([start, end])))
        raise InputError(f"state: time lies outside the episode, which is from {first} to {last}")
    run = Run(clock, start, now, end)
    check_limit("state: steps from episode_start to episode_end", run.steps, 2 * MAX_YEAR_STEPS)
    return run
