"""Forecasts of the measured series."""

from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.series.seasons import (
    KINDS_OF_DAY,
    NEIGHBOURS,
    WEEKS,
    kind_of_day,
    nearest_days,
    week_of_year,
)
from memg_env.utils.array_types import Floats

MAX_ANOMALY = 4.0  # standard deviations
WEEKS_PER_FIT = 4
RIDGE = 0.03


class Forecaster(Protocol):
    """A forecast of your own. Pass its class as an env's `forecaster=`.

    The env builds it from the task, whose `training_series` it may be fitted on. After that it is
    handed the past and nothing else.
    """

    def predict(self, past: Floats, start: NDArray[np.datetime64]) -> Floats:
        """Forecast the steps after the present one, to 24 hours from its start.

        Returns an array of [env, steps in a day − 1, series], in the units of `past`.

        ## Arguments
        - `past`: an array of [env, step, series] in physical units, from the episode's start up to
          and including the present. Its series are those of `task.forecast_names`.
        - `start`: an array of [env], with the time on the wall clock at which each episode began.
        """
        ...


class SeasonalForecaster:
    """The mean of the season and kind of day, corrected by how today has differed so far.

    forecast = mean + spread · (gain₀ · present anomaly + gain₁ · today's mean anomaly)

    An anomaly is the distance from the mean in standard deviations. The gains are ridge
    regressions on the training days, one for each hour and lead; they are zero beyond the day.
    `kernel/observe.py` evaluates the same tables inside the step.
    """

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
        """The mean and the standard deviation on these dates, each [day, step, series]."""
        week = week_of_year(dates)
        return self._mean[week, kind_of_day(dates.day_of_week)], self._spread[week]

    def predict(self, past: Floats, start: NDArray[np.datetime64]) -> Floats:
        day, step = divmod(past.shape[1] - 1, self.day_steps)
        today = pd.DatetimeIndex(start) + pd.Timedelta(days=day, hours=11.5)
        mean, spread = self.climate(today)
        so_far, ahead = slice(step + 1), slice(step + 1, None)
        anomaly = self.anomaly_of(past[:, -step - 1 :], mean[:, so_far], spread[:, so_far])
        tomorrow = self.climate(today + pd.Timedelta(days=1))
        mean, spread = (
            np.hstack([first[:, ahead], second[:, :step]])
            for first, second in zip((mean, spread), tomorrow, strict=True)
        )
        return np.maximum(mean + spread * self.correction(anomaly, today), self.floor)

    def correction(self, anomaly: Floats, today: pd.DatetimeIndex) -> Floats:
        """[day, lead from 1, series]: the anomalies to expect, from today's so far."""
        step = anomaly.shape[1] - 1
        features = np.stack([anomaly[:, -1], anomaly.mean(1)], axis=-1)
        gains = self.gains[week_of_year(today) // WEEKS_PER_FIT, step * 24 // self.day_steps]
        return np.einsum("esfl,esf->els", gains[..., 1:], features)

    def anomaly_of(self, values: Floats, mean: Floats, spread: Floats) -> Floats:
        anomaly = (values - mean) / np.maximum(spread, self.min_spread)
        return anomaly.clip(-MAX_ANOMALY, MAX_ANOMALY)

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
