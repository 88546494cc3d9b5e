"""What a controller knows of a whole run from its dates: billing calendars and time-of-use tables.

An observation that has lost its `time` shows the day of the year and whether it is a weekend, but
no year. Each is then a candidate, until a weekend or the outlook of a known series rules it out.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import Situation, Task
from memg_env.parameters.lookup_tables import TimeOfUse
from memg_env.utils.array_types import Floats

YEARS_AROUND = 14  # on each side of the training days; those hold every kind of year
MOST_TRIES = 8  # of candidates that are compared with the outlook


class Calendar:
    """Call `follow` in each step.

    ## Attributes
    - `clock`: the run's wall clock, which knows of a change only once it has happened.
    - `series`: the timetables and the inputs that follow from that clock, for the whole run.
    - `dates`: of the run's days.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        self._step_time = np.timedelta64(60 // task.network.steps_per_hour, "m")
        self._starts = np.array([], "M8[m]")  # the candidates, the likeliest first
        self._step = -1

    def follow(self, situation: Situation) -> bool:
        """Returns whether the situation belongs to another run than the last one did."""
        step, day_steps = situation.step, self._task.network.day_steps
        is_next, is_later = step == self._step + 1 > 0, 0 <= self._step < step
        self._step = step
        late = self._minutes_late(situation) if is_later else 0
        if is_next and step % day_steps and not late:
            return False
        moved = self._starts + np.timedelta64(late, "m")
        agreeing = moved[self._agree(moved, situation)]
        is_new = not is_next and not (is_later and len(agreeing))
        if is_new:
            self._starts = self._candidates(situation)
        elif len(agreeing):  # otherwise the observation is noisy
            self._starts = agreeing
        self._choose(situation)
        return is_new

    def day(self, day: int) -> dict[str, Floats]:
        """The `series` of one of the run's days."""
        day_steps = self._task.network.day_steps
        return {name: at[day * day_steps :][:day_steps] for name, at in self.series.items()}

    def _minutes_late(self, situation: Situation) -> int:
        """By how much the clocks have been put forward."""
        minutes = round(60 * situation.hour) - int(self.clock[situation.step].astype(np.int64))
        return (minutes + 720) % 1440 - 720

    def _agree(self, starts: NDArray[np.datetime64], situation: Situation) -> NDArray[np.bool_]:
        dates = (starts + situation.step * self._step_time).astype("M8[D]")
        day_of_year = (dates - dates.astype("M8[Y]")).astype(int) + 1
        is_weekend = ~np.is_busday(dates)
        return np.asarray(
            (day_of_year == situation.day_of_year) & (is_weekend == situation.weekend)
        )

    def _candidates(self, situation: Situation) -> NDArray[np.datetime64]:
        """A scored day is no training day, unless all are; and it lies near them."""
        if situation.time is not None:
            return np.array([situation.time], "M8[m]") - situation.step * self._step_time
        training = self._task.training
        known = training.dates.to_numpy().astype("M8[D]")
        first, last = known[[0, -1]].astype("M8[Y]")
        years = np.arange(first - YEARS_AROUND, last + YEARS_AROUND + 1)[::-1]
        dates = years.astype("M8[D]") + situation.day_of_year - 1
        too_early, too_late = (known[0] - dates).astype(int), (dates - known[-1]).astype(int)
        distance = np.maximum(YEARS_AROUND * too_early, too_late).clip(min=0)
        order = np.lexsort([distance, np.isin(dates, known) != training.is_scored])
        now = dates[order] + np.timedelta64(round(60 * situation.hour), "m")
        starts: NDArray[np.datetime64] = now - situation.step * self._step_time
        return starts[self._agree(starts, situation)] if situation.day_of_year <= 366 else starts

    def _choose(self, situation: Situation) -> None:
        def fits(start: np.datetime64) -> bool:
            series, shown = _series_from(self._task, start), situation.outlook
            return all(
                np.allclose(series[name][situation.step :][: len(shown[name])], shown[name], 1e-3)
                for name in series.keys() & shown.keys()
            )

        tried = enumerate(self._starts[:MOST_TRIES])
        self._starts = self._starts[next((k for k, start in tried if fits(start)), 0) :]
        network, start = self._task.network, self._starts[0]
        self.clock = start + np.arange(network.episode_steps) * self._step_time
        self.series = _series_from(self._task, start)
        self.dates = (start + np.timedelta64(12, "h")).astype("M8[D]") + np.arange(
            network.episode_days
        )


@lru_cache(maxsize=2 * MOST_TRIES)
def _series_from(task: Task, start: np.datetime64) -> dict[str, Floats]:
    network = task.network
    step_minutes = 60 // network.steps_per_hour
    clock = start + np.arange(network.episode_steps) * np.timedelta64(step_minutes, "m")
    series = {name: at[0] for name, at in network.calendars(clock[None]).items()}
    for name, table in _tables_of(task).items():
        series[name] = _values(table, clock, step_minutes)
    return {**network.timetables_on(clock), **series}


@lru_cache(maxsize=4)
def _tables_of(task: Task) -> dict[str, TimeOfUse]:
    """The inputs that equal one of their device's time-of-use tables on all training days."""
    days, step_minutes = task.training.days, 60 // task.network.steps_per_hour
    found = {}
    for name, series in task.network.inputs.items():
        device = task.devices.get(name.rpartition(".")[0])
        if device is None or not series.published or series.calendar:
            continue
        for table in _tables_in(dict(device)):
            values = _values(table, days.wall_clock.ravel(), step_minutes)
            if np.allclose(values, days.select((name,)).ravel(), 1e-9, 0):
                found[name] = table
    return found


def _tables_in(field: object) -> Iterator[TimeOfUse]:
    if isinstance(field, TimeOfUse):
        if field.is_finite and not field.tables[-1].conditions:  # so it holds on any date
            yield field
    elif isinstance(field, Mapping | tuple | list):
        for part in field.values() if isinstance(field, Mapping) else field:
            yield from _tables_in(part)
    elif hasattr(field, "__dict__"):
        yield from _tables_in(vars(field))


def _values(table: TimeOfUse, clock: NDArray[np.datetime64], step_minutes: int) -> Floats:
    values: Floats = table.within_steps(pd.DatetimeIndex(clock), step_minutes).mean(axis=0)
    return values
