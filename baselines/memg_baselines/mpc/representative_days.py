"""What lies beyond a controller's horizon, as a few weighted representative days.

Each is the mean of training days of its season. Under a demand charge, those are stratified by
their peak, so that the billing period's hardest day is not averaged away.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import Situation, Task
from memg_env.data.seasons import week_of_year
from memg_env.forecasts.base import Training
from memg_env.model.traits import event_demand, is_slow, meters, net_demand
from memg_env.utils.array_types import Floats

Days = NDArray[np.intp]  # positions among the training days

LEAST_DAYS = 7  # that it looks beyond the horizon
LONGEST_RUN_DAYS = 31
STRATA = 3  # of the days of a billing period, besides its hardest
# An observation has no year. These have no leap day near, or one in, before or after them.
YEARS = (2026, 2024, 2025, 2023)


class Calendar(NamedTuple):
    dates: pd.DatetimeIndex  # of the episode's days
    series: dict[str, Floats]  # the timetables and calendar inputs, for the whole episode


class WeightedDay(NamedTuple):
    series: dict[str, Floats]
    days: int  # that it stands for


class RepresentativeDays:
    def __init__(self, task: Task) -> None:
        network = self._network = task.network
        self._task, self._event_demand = task, event_demand(network)
        self._training: Training | None = None
        self._meters = meters(network)
        self._has_slow_store = any(is_slow(network, s) for s in network.stocks.values())

    def _learn(self, situation: Situation) -> None:
        """From the training days that may be known by now."""
        training = self._task.training.known_on(situation.day_of_year)
        if training is self._training:
            return
        self._training = training
        self._days, self._seasons = training.days.values, training.seasons
        inputs = dict(zip(self._network.inputs, np.moveaxis(self._days, 2, 0), strict=True))
        demand = net_demand(self._network) + self._event_demand
        self._peaks_kw = (np.zeros(self._days.shape[:2]) + demand.evaluate(inputs)).max(axis=1)

    def calendar(self, situation: Situation) -> Calendar:
        """That of the year which agrees best with what is observed."""
        names = [name for name, each in self._network.inputs.items() if each.calendar]
        end = min(situation.step + self._network.day_steps, self._network.episode_steps)
        ahead = slice(situation.step, end)

        def error(calendar: Calendar) -> float:
            errors = (np.abs(calendar.series[n][ahead] - situation.outlook[n]).sum() for n in names)
            return round(sum(errors), 4)

        hours = 24 * (situation.day_of_year - 1) + situation.hour
        since_new_year = pd.Timedelta(hours=hours - situation.step * self._network.step_hours)
        years = YEARS if names else YEARS[:1]
        starts = (pd.Timestamp(year, 1, 1) + since_new_year.round("min") for year in years)
        return min((_calendar_from(self._task, start) for start in starts), key=error)

    def typical_day(self, calendar: Calendar, day: int, situation: Situation) -> dict[str, Floats]:
        self._learn(situation)
        week = week_of_year(calendar.dates)[day]
        return self._mean_of(self._seasons[week]) | self._scheduled(week)

    def _scheduled(self, week: int) -> dict[str, Floats]:
        """Where only the earlier days are known, a tariff of a later season is known too."""
        training = self._task.training
        if training.ratings is None:
            return {}
        names, season = training.ratings.scheduled, training.seasons[week]
        return dict(zip(names, training.days.select(names)[season].mean(axis=0).T, strict=True))

    def weighted_days(
        self, calendar: Calendar, first: int, situation: Situation
    ) -> Iterator[WeightedDay]:
        """From the episode's day `first`, for as long as a present decision can matter."""
        self._learn(situation)
        network, weeks = self._network, week_of_year(calendar.dates)
        by_day = {n: at.reshape(-1, network.day_steps) for n, at in calendar.series.items()}
        end = self._last_day_that_matters(calendar, first) + 1
        is_new = np.zeros(network.episode_days, bool)
        for days in by_day.values():
            is_new[1:] |= (days[1:] != days[:-1]).any(axis=1)
        starts = [day for day in range(first, end) if day == first or is_new[day]]
        events = self._expected_events(situation, end) if starts else {}
        for start, stop in pairwise([*starts, end]):
            given = {name: days[start] for name, days in by_day.items()}
            runs = math.ceil((stop - start) / LONGEST_RUN_DAYS)
            for run in np.array_split(np.arange(start, stop), runs):
                week = weeks[run[len(run) // 2]]
                season, known = self._seasons[week], self._scheduled(week) | given
                is_billed_soon = bool(self._meters) and run[0] < first + LONGEST_RUN_DAYS
                left = self._busiest_first(run, events)
                for stratum, count in self._strata(season, len(run), is_billed_soon):
                    own, left = left[:count], left[count:]
                    # Three days hold a working day, and the hardest is busier than its mean.
                    is_hardest = is_billed_soon and len(run) > 2 and len(left) + 1 == len(run)
                    means = {} if is_hardest else {n: at[own].mean(0) for n, at in events.items()}
                    yield WeightedDay(self._mean_of(stratum) | means | known, count)

    def _expected_events(self, situation: Situation, end: int) -> dict[str, Floats]:
        """Each [day, step], for the episode's days before `end`. The past holds zeros."""
        task, day_steps = self._task, self._network.day_steps
        present, now = task.present(situation), task.layout.moment(situation)
        events = task.training.known_on(situation.day_of_year).expected
        steps = min(end * day_steps, task.episode_steps)
        expected = events.expected(present, now, steps - situation.step)
        padding = situation.step, end * day_steps - steps
        return {n: np.pad(at, padding).reshape(end, -1) for n, at in expected.items()}

    def _busiest_first(self, run: NDArray[np.intp], events: dict[str, Floats]) -> NDArray[np.intp]:
        if not self._event_demand:
            return run
        return run[np.argsort(-self._event_demand.evaluate(events)[run].sum(axis=1), kind="stable")]

    def _strata(self, season: Days, days: int, apart: bool) -> Iterator[tuple[Days, int]]:
        """A peak charge turns on the hardest of the days, and on how many come near it."""
        if not apart or days == 1:
            yield season, days
            return
        ranked = season[np.argsort(-self._peaks_kw[season], kind="stable")]
        ends = [0, *np.unique(np.linspace(1, days, STRATA + 1).round().astype(int))]
        for start, stop in pairwise(ends):
            first = start * len(ranked) // days
            yield ranked[first : max(stop * len(ranked) // days, first + 1)], stop - start

    def _last_day_that_matters(self, calendar: Calendar, first: int) -> int:
        """Until each meter has been read, or for a slow store until the episode ends."""
        network = self._network
        last = network.episode_days - 1
        days = [last if self._has_slow_store else first + LEAST_DAYS - 1]
        for meter in self._meters:
            kept = meter.update.coefficient(meter.name)
            if not kept.symbols or kept.symbols - calendar.series.keys():
                return last
            # A period that ends well within the horizon is followed by another.
            read = np.flatnonzero(kept.evaluate(calendar.series) == 0) // network.day_steps
            days.append(min(read[read >= first - 1], default=last))
        return min(max(days), last)

    def _mean_of(self, days: Days) -> dict[str, Floats]:
        return dict(zip(self._network.inputs, self._days[days].mean(axis=0).T, strict=True))


@lru_cache(maxsize=16 * len(YEARS))
def _calendar_from(task: Task, start: pd.Timestamp) -> Calendar:
    network = task.network
    step = pd.Timedelta(minutes=60 // network.steps_per_hour)
    clock = pd.date_range(start, periods=network.episode_days * network.day_steps, freq=step)
    played = clock.to_numpy()[None, : network.episode_steps]
    inputs = {name: at[0] for name, at in network.calendars(played).items()}
    dates = clock[network.day_steps // 2 :: network.day_steps].normalize()
    series = {**network.timetables_on(played[0]), **inputs}
    lacking = len(clock) - network.episode_steps
    return Calendar(dates, {n: np.pad(at, (0, lacking), "edge") for n, at in series.items()})
