"""The training days, and the models fitted on them."""

from functools import cached_property

import numpy as np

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
