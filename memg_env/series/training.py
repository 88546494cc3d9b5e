"""The training days, and the models fitted on them."""

from functools import cached_property

import numpy as np

from memg_env.array_types import Floats
from memg_env.series.episodes import Episodes, middle_dates
from memg_env.series.forecast import SeasonalForecaster
from memg_env.series.sampler import Sampler, fit_sampler


class Training:
    def __init__(self, days: Episodes, measured: tuple[str, ...], sampled: tuple[str, ...]) -> None:
        self.days = days
        self.dates = middle_dates(days.wall_clock)
        self.measured = measured
        self.sampled = sampled

    @cached_property
    def forecaster(self) -> SeasonalForecaster:
        weekly = np.array([name not in self.sampled for name in self.measured], bool)
        return SeasonalForecaster(self.days.select(self.measured), self.dates, weekly)

    @cached_property
    def sampler(self) -> Sampler:
        return fit_sampler(self.days.select(self.sampled), self.dates)

    @property
    def has_day_forecast(self) -> bool:
        """Whether the outlook knows more of a day than its season and its past."""
        return False

    def on(self, days: Episodes) -> "Training":
        """The same models, fitted on other days."""
        return Training(days, self.measured, self.sampled)

    def foresee(self, days: Episodes, step: int) -> Floats:
        """[day, lead, measured series]: the outlook in `step` of each day, up to the day's end."""
        past = days.select(self.measured)[:, : step + 1]
        forecast = self.forecaster.predict(past, days.wall_clock[:, 0])
        return np.hstack([past[:, -1:], forecast[:, : days.values.shape[1] - step - 1]])
