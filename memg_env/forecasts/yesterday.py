"""The default forecast, corrected by the last 24 hours of the episode.

    forecast = default + spread · Σ gain · feature

The features are anomalies: 24 hours before the step that is forecast, 24 hours before now, now, and
the means of today and of the last 24 hours. What lies before the episode counts as 0, so the first
day has gains of its own, and keeps the default until midnight. The gains come from ridge
regressions of the default's errors. `compiled.py` has the twin.
"""

import numpy as np
import pandas as pd

from memg_env.forecasts.base import Default, Forecast, Training, WallClock
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

FEATURES = 5
POOLED_HOURS = 3  # on either side; they share their samples
RIDGE_DAYS = 100  # as if so many more days had shown no effect; chosen on validation days


class Yesterday(Forecast):
    name = "yesterday"
    note = 'The forecast is "yesterday": the default, corrected by the last 24 hours.'
    reads_yesterday = shows_own_columns = True
    without_splits = Default  # the walk-forward forecast has learnt from yesterday already

    @classmethod
    def check_plant(cls, episode_days: int, training_days: int) -> list[str]:
        if episode_days == 1:
            raise InputError("a one-day episode has no yesterday; set `episode_days` to 2 or more")
        return []

    def __init__(self, training: Training) -> None:
        """Only training days that follow each other are of use."""
        super().__init__(training)
        days, wall_clock = training.days.select(training.measured), training.days.wall_clock
        follows = np.diff(training.dates.to_numpy()) == np.timedelta64(1, "D")
        pairs, triples = np.flatnonzero(follows), np.flatnonzero(follows[:-1] & follows[1:])
        fits = []
        for runs in (pairs[:, None] + np.arange(2), triples[:, None] + np.arange(3)):
            shape = len(runs), runs.shape[1] * self.day_steps
            values = days[runs].reshape(*shape, days.shape[2])
            fits.append(self._fit(values, wall_clock[runs].reshape(shape)))
        self.gains = np.array(fits)  # [first or later day, hour, series, feature, hours ahead]
        for hour in range(24):
            self.gains[0, hour, ..., : 24 - hour] = 0.0

    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        steps = self.day_steps
        leads = min(steps, wall_clock.shape[1] - step) - 1
        default = self.default.predict(series, wall_clock[:, 0])[:, :leads]
        anomaly, spread = self._anomalies(series, wall_clock)
        hour = step % steps * 24 // steps
        ahead = ((step % steps + np.arange(1, leads + 1)) * 24 // steps - hour).clip(max=23)
        gains = self.gains[int(step >= steps), hour][..., ahead]
        correction = np.einsum("elsf,sfl->els", self._features(anomaly, step)[:, :leads], gains)
        better = default + spread[:, step + 1 : step + 1 + leads] * correction
        return np.maximum(better, self.default.floor)

    def _anomalies(self, series: Floats, wall_clock: WallClock) -> tuple[Floats, Floats]:
        """Those of `series`, and the spreads of the whole episodes."""
        mean, spread = self.default.climate_during(wall_clock)
        known = slice(series.shape[1])
        return self.default.anomaly_of(series, mean[:, known], spread[:, known]), spread

    def _features(self, anomaly: Floats, step: int) -> Floats:
        """[episode, lead from 1, series, feature]"""
        steps = self.day_steps
        seen = anomaly[:, max(step - steps, 0) : step + 1]
        last = np.pad(seen, [(0, 0), (steps + 1 - seen.shape[1], 0), (0, 0)])
        today = last[:, -1 - step % steps :]
        means = today.mean(1, keepdims=True), last[:, 1:].mean(1, keepdims=True)
        return np.stack(np.broadcast_arrays(last[:, 1:-1], last[:, :1], last[:, -1:], *means), -1)

    def _fit(self, values: Floats, wall_clock: WallClock) -> Floats:
        """Ridge regressions of the default's errors, as made on the last day but one."""
        steps = self.day_steps
        count, length, series = values.shape
        if not count:
            return np.zeros((24, series, FEATURES, 24))
        anomaly, spread = self._anomalies(values, wall_clock)
        start = pd.DatetimeIndex(wall_clock[:, 0]).to_numpy()
        in_hour = np.arange(1, steps) * 24 // steps == np.arange(24)[:, None]  # [ahead, lead]
        # Of the features and the error with each other: [hour, hours ahead, series, 6, 6].
        products = np.empty((24, 24, series, FEATURES + 1, FEATURES + 1))
        for hour, step in enumerate(range(length - 2 * steps, length - steps, steps // 24)):
            later = slice(step + 1, step + steps)
            error = values[:, later] - self.default.predict(values[:, : step + 1], start)
            terms = self._features(anomaly, step) * spread[:, later, :, None]
            terms = np.concatenate([terms, error[..., None]], -1).transpose(1, 2, 0, 3)
            products[hour] = np.tensordot(in_hour, terms.swapaxes(-1, -2) @ terms, 1)
        hours = np.arange(24)
        is_tomorrow = hours[:, None] + hours >= 24  # [hour, hours ahead]
        is_near = np.abs(hours[:, None] - hours) <= POOLED_HOURS
        shares = is_near[..., None] & (is_tomorrow[:, None] == is_tomorrow)
        pooled = np.einsum("hka,kasfg->hasfg", shares, products)
        gram, moment = pooled[..., :-1, :-1], pooled[..., :-1, -1:]
        size = np.einsum("...ff", gram) / FEATURES
        ridge = RIDGE_DAYS / count * size + 1e-6 * self.default.min_spread**2
        gains = np.linalg.solve(gram + ridge[..., None, None] * np.eye(FEATURES), moment)
        return gains[..., 0].transpose(0, 2, 3, 1)
