"""The models of the default forecast: a climatology, with a regression on today's anomalies."""

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.episodes import day_dates
from memg_env.data.seasons import (
    KINDS_OF_DAY,
    NEIGHBOURS,
    WEEKS,
    kind_of_day,
    nearest_days,
    week_of_year,
)
from memg_env.kernel.constants import MAX_ANOMALY, WEEKS_PER_FIT
from memg_env.utils.array_types import Floats

RIDGE = 0.03

# Of the walk-forward forecast; chosen on the bundled plants' training days.
DAY_WEIGHT = 0.1  # of the latest day in the mean
LEAST_RELATIVE_SPREAD = 0.3  # so that a change of level counts, even after equal days
FADING_HOURS = 6.0
LASTING_SHARE = 0.7
WIDE = 1e3  # times the scale: a spread at which no anomaly is clipped


class AnomalyForecaster(ABC):
    """A day's mean profile, corrected by how today has differed from it so far.

    forecast = mean + spread · (gain₀ · present anomaly + gain₁ · today's mean anomaly)

    An anomaly is the distance from the mean in spreads. There are gains for each hour and lead;
    they are zero beyond the day. `kernel/observe.py` evaluates the same tables inside the step.
    """

    day_steps: int
    floor: Floats  # [series]
    min_spread: Floats  # [series]
    gains: Floats  # [period of the year, hour, series, feature, lead]

    @abstractmethod
    def climate(self, dates: pd.DatetimeIndex) -> tuple[Floats, Floats]:
        """The mean and the spread on these dates, each [day, step, series]."""

    def climate_during(self, wall_clock: NDArray[np.datetime64]) -> list[Floats]:
        """The mean and the spread in these episodes, each [episode, step, series]."""
        count, steps = wall_clock.shape
        tables = self.climate(day_dates(wall_clock, self.day_steps))
        padded = len(tables[0]) // max(count, 1) * self.day_steps
        return [table.reshape(count, padded, table.shape[2])[:, :steps] for table in tables]

    def predict(self, past: Floats, start: NDArray[np.datetime64]) -> Floats:
        day, step = divmod(past.shape[1] - 1, self.day_steps)
        today = pd.DatetimeIndex(start) + pd.Timedelta(days=day, hours=11.5)
        mean, spread = self.climate(today)
        so_far, ahead = slice(step + 1), slice(step + 1, None)
        anomaly = self.anomaly_of(past[:, -step - 1 :], mean[:, so_far], spread[:, so_far])
        next_mean, next_spread = self.climate(today + pd.Timedelta(days=1))
        mean = np.hstack([mean[:, ahead], next_mean[:, :step]])
        spread = np.hstack([spread[:, ahead], next_spread[:, :step]])
        return np.maximum(mean + spread * self.correction(anomaly, today), self.floor)

    def rest_of_day(
        self, anomaly: Floats, mean: Floats, spread: Floats, today: pd.DatetimeIndex
    ) -> Floats:
        """`predict` up to the day's end, from the anomalies so far and the whole days' climate."""
        later = slice(anomaly.shape[1], None)
        expected = self.correction(anomaly, today)[:, : self.day_steps - later.start]
        return np.maximum(mean[:, later] + spread[:, later] * expected, self.floor)

    def correction(self, anomaly: Floats, today: pd.DatetimeIndex) -> Floats:
        """[day, lead from 1, series]: the anomalies to expect, from today's so far."""
        step = anomaly.shape[1] - 1
        features = np.stack([anomaly[:, -1], anomaly.mean(1)], axis=-1)
        gains = self.gains[week_of_year(today) // WEEKS_PER_FIT, step * 24 // self.day_steps]
        return np.einsum("esfl,esf->els", gains[..., 1:], features)

    def anomaly_of(self, values: Floats, mean: Floats, spread: Floats) -> Floats:
        anomaly = (values - mean) / np.maximum(spread, self.min_spread)
        return anomaly.clip(-MAX_ANOMALY, MAX_ANOMALY)


class SeasonalForecaster(AnomalyForecaster):
    """The mean of the season and kind of day, with gains from ridge regressions on the days."""

    def __init__(self, days: Floats, dates: pd.DatetimeIndex, weekly: NDArray[np.bool_]) -> None:
        """`days` is [day, step, series]; `weekly` marks the series that may follow the weekday."""
        self.day_steps = days.shape[1]
        self.floor = np.where(days.min((0, 1)) < 0, -np.inf, 0.0)
        self.min_spread = np.maximum(0.02 * np.abs(days).max((0, 1)), 1e-9)
        week, kind = week_of_year(dates), kind_of_day(dates.day_of_week)
        near = nearest_days(dates)
        residual = days - days[near].mean(1)[week]
        offset = np.zeros((WEEKS, KINDS_OF_DAY, *days.shape[1:]))
        for index, wide in enumerate(nearest_days(dates, 3 * NEIGHBOURS)):
            for each in np.unique(kind[wide]):
                offset[index, each] = residual[wide[kind[wide] == each]].mean(0) * weekly
        season = days[near] - offset[np.arange(WEEKS)[:, None], kind[near]]
        self._mean = np.maximum(season.mean(1)[:, None] + offset, self.floor)
        self._spread = season.std(1)
        self.gains = self._fit_gains(self.anomaly_of(days, *self.climate(dates)), dates)

    def climate(self, dates: pd.DatetimeIndex) -> tuple[Floats, Floats]:
        week = week_of_year(dates)
        return self._mean[week, kind_of_day(dates.day_of_week)], self._spread[week]

    def _fit_gains(self, anomaly: Floats, dates: pd.DatetimeIndex) -> Floats:
        """[period of the year, hour, series, feature, lead]"""
        _, steps, series = anomaly.shape
        mean_so_far = anomaly.cumsum(1) / np.arange(1, steps + 1)[:, None]
        features = np.stack([anomaly, mean_so_far], axis=-1)
        near = nearest_days(dates, 4 * NEIGHBOURS, WEEKS // WEEKS_PER_FIT)
        ridge = RIDGE * near.shape[1] * np.eye(2)
        gains = np.zeros((len(near), 24, series, 2, steps))
        for hour, step in enumerate(range(0, steps, steps // 24)):
            known = features[near, step].transpose(0, 2, 3, 1)  # [period, series, feature, day]
            later = anomaly[near, step:].transpose(0, 3, 1, 2)  # [period, series, day, lead]
            gram = known @ known.swapaxes(-1, -2) + ridge
            gains[:, hour, ..., : steps - step] = np.linalg.solve(gram, known @ later)
        return gains


class WalkForwardForecaster(AnomalyForecaster):
    """For days that are all scored: each day's mean is smoothed from the days before it.

    The first day has only the very first values. The gains are fixed: the present anomaly fades
    within hours, and gives way to a share of today's mean one.
    """

    def __init__(
        self,
        days: Floats,
        dates: pd.DatetimeIndex,
        weekly: NDArray[np.bool_],
        floor: Floats,
        scales: Floats,
    ) -> None:
        """Neither `floor` nor `scales`, each [series], may come from the days."""
        _, self.day_steps, series = days.shape
        self.floor, self.min_spread = floor, 0.02 * scales
        self._dates = dates
        self._mean, deviation = earlier_days(days)
        self._spread = np.hypot(deviation, LEAST_RELATIVE_SPREAD * self._mean)
        self._spread[0] = WIDE * scales
        residual = (days - self._mean[1:]) * weekly
        kinds = kind_of_day(dates.day_of_week)
        self._kinds = [np.flatnonzero(kinds == kind) for kind in range(KINDS_OF_DAY)]
        self._offsets = [smoothed(residual[own], DAY_WEIGHT) for own in self._kinds]
        self._common_offset = smoothed(residual, DAY_WEIGHT)

        present = np.exp(-np.arange(self.day_steps) * 24 / self.day_steps / FADING_HOURS)
        today = np.array([present, LASTING_SHARE * (1 - present)])
        self.gains = np.tile(today, (WEEKS // WEEKS_PER_FIT, 24, series, 1, 1))
        for hour in range(24):
            self.gains[:, hour, ..., (24 - hour) * self.day_steps // 24 :] = 0.0

    def climate(self, dates: pd.DatetimeIndex) -> tuple[Floats, Floats]:
        earlier = np.asarray(self._dates.searchsorted(dates.normalize()))
        mean, kinds = self._mean[earlier], kind_of_day(dates.day_of_week)
        for kind, (own, offsets) in enumerate(zip(self._kinds, self._offsets, strict=True)):
            seen = np.searchsorted(own, earlier)
            days = (kinds == kind) & (seen > 0)
            mean[days] += offsets[seen[days]] - self._common_offset[earlier[days]]
        return np.maximum(mean, self.floor), self._spread[earlier]


def earlier_days(days: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of each step over the days before each day, and after all.

    Both are [day, step, ...], and weight recent days most. The first day has the very first values.
    """
    mean = smoothed(days, DAY_WEIGHT)
    variance = smoothed(days**2, DAY_WEIGHT) - mean**2
    mean[0] = days[0, 0]
    return mean, np.sqrt(variance.clip(min=0))


def smoothed(values: Floats, weight: float) -> Floats:
    """Exponential smoothing that begins as a plain mean. Row k is that of the rows before k."""
    means = np.zeros((len(values) + 1, *values.shape[1:]))
    for row, value in enumerate(values):
        means[row + 1] = means[row] + max(weight, 1 / (row + 1)) * (value - means[row])
    return means
