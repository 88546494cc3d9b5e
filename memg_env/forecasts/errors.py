"""The errors that the forecast in use makes on training days, from which scenarios are built.

    error = truth − outlook

Stochastic MPC adds them to the present outlook, the safety filter takes their extremes, and the
p-efficient point is calibrated on `ConditionalScenarios`.
"""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from memg_env.data.episodes import Episodes
from memg_env.data.seasons import week_of_day, week_of_year
from memg_env.forecasts.base import Default, Training
from memg_env.forecasts.own import OwnForecast
from memg_env.utils.array_types import Floats

CACHED_SEASONS = 16
CACHED_STEPS = 300  # a day of 5-minute steps


class ForecastErrors:
    """Those on the days of one season. All arrays are [day of the season, step or lead, series]."""

    def __init__(self, known: Training, week: int, fitted: Training) -> None:
        """The days are those of `known`, and the forecast is that of `fitted`."""
        self._known, self._fitted = known, fitted
        self._season = known.seasons[week]
        self._days = known.days.subset(self._season.tolist())
        self.truth = self._days.select(known.measured)
        self.floor = fitted.default.floor  # [series]: 0, unless a series can be negative

    @staticmethod
    def on(training: Training, day_of_year: int) -> ForecastErrors:
        """Those that a controller may know on that day. They are shared: change no array."""
        known = training if training.kind.reads_truth else training.known_on(day_of_year)
        # A user's forecaster is shown as it was fitted on all days, so it is not fitted anew.
        fitted = training if training.kind is OwnForecast else known
        return _shared_errors(known, week_of_day(day_of_year), fitted)

    def next_24_hours(self, episode_step: int) -> Floats:
        """From lead 1 on, of a forecast made in that step of an episode; about their mean."""
        day, step = divmod(episode_step, self._known.day_steps)
        return self._centred(step, day > 0 and self._fitted.kind.reads_yesterday)

    @lru_cache(CACHED_STEPS)  # noqa: B019
    def rest_of_day(self, step: int) -> Floats:
        """From `step` of a day to its end, of the forecast made then."""
        return self.truth[:, step:] - self._fitted.outlook(self._days, step)

    @lru_cache(CACHED_STEPS)  # noqa: B019
    def _centred(self, step: int, has_yesterday: bool) -> Floats:
        if self._fitted.kind is Default and not self._fitted.issued:
            errors = self._of_default(step)
        else:
            errors = self._overnight(step, has_yesterday)
        return errors - errors.mean(axis=0)

    def _overnight(self, step: int, has_yesterday: bool) -> Floats:
        """Each day is joined to the next training day, and if asked to the one before."""
        days, day_steps = self._known.days, self._known.day_steps
        runs = self._season[:, None] + np.arange(-1 if has_yesterday else 0, 2)
        episodes = days.joined(runs.clip(0, len(days) - 1))
        now = step + day_steps * has_yesterday
        truth = episodes.select(self._known.measured)[:, now : now + day_steps]
        return (truth - self._fitted.outlook(episodes, now))[:, 1:]

    def _of_default(self, step: int) -> Floats:
        """Today tells this forecast nothing about tomorrow, so any other day stands for that."""
        mean, spread, anomaly = self._climate
        dates, later = self._known.dates[self._season], slice(step + 1, None)
        today = self._fitted.default.rest_of_day(anomaly[:, : step + 1], mean, spread, dates)
        tomorrow = np.roll(self.truth[:, :step] - mean[:, :step], 1, axis=0)
        return np.hstack([self.truth[:, later] - today, tomorrow])

    @cached_property
    def _climate(self) -> tuple[Floats, Floats, Floats]:
        """The days' mean, spread and anomaly under the default model."""
        default = self._fitted.default
        mean, spread = default.climate(self._known.dates[self._season])
        return mean, spread, default.anomaly_of(self.truth, mean, spread)


_shared_errors = lru_cache(CACHED_SEASONS)(ForecastErrors)


class ConditionalScenarios:
    """The scenarios of a whole day, given the forecast with which it begins.

    Each is a training day, moved by how this forecast differs from the one that it had:

        scenario = that day + trust · (this forecast − that forecast)

    `trust` is the slope of a regression within the seasons, for each step and series: 1 for a
    perfect forecast, and 0 for one that says nothing. All arrays end in [step, series].
    """

    def __init__(self, training: Training, names: tuple[str, ...]) -> None:
        self._training = training
        self._columns = [training.measured.index(name) for name in names]
        self.days = training.days.select(names)
        self.floor = np.where(self.days.min((0, 1)) < 0, -np.inf, 0.0)
        forecasts = self.forecasts_on(training.days)
        real, foreseen = self._deviations(self.days), self._deviations(forecasts)
        variance = (foreseen**2).sum(0)
        slope = (real * foreseen).sum(0) / np.where(variance > 0, variance, np.inf)
        is_exact = np.isclose(forecasts, self.days, rtol=1e-5, atol=0).all(0)
        self._trust = np.where(is_exact, 1.0, slope.clip(0, 1))
        self._unforeseen = self.days - self._trust * forecasts
        self.typical_error = np.sqrt((self._deviations(self._unforeseen) ** 2).mean((0, 1)))

    def forecasts_on(self, days: Episodes) -> Floats:
        """The outlook with which each of these days would begin."""
        return self._training.outlook(days, 0)[..., self._columns]

    def season(self, day_of_year: int) -> NDArray[np.intp]:
        """The training days that are nearest in the year."""
        return self._training.seasons[week_of_day(day_of_year)]

    def given(self, forecast: Floats, days: NDArray[np.intp]) -> Floats:
        """[day, step, series]: one scenario for each of these training days."""
        return np.maximum(self._unforeseen[days] + self._trust * forecast, self.floor)

    def _deviations(self, values: Floats) -> Floats:
        """Of each training day from the mean of its season."""
        training = self._training
        return values - values[training.seasons].mean(1)[week_of_year(training.dates)]
