"""The courses that a day may take, given its season and its forecast."""

import numpy as np
from numpy.typing import NDArray

from memg_env.series.episodes import Episodes
from memg_env.series.seasons import WEEKS, nearest_days, week_of_year
from memg_env.series.training import Training
from memg_env.utils.array_types import Floats


class Courses:
    """Each training day, moved by how the day's forecast differs from the one that it had.

    course = that day + trust · (this forecast − that forecast)

    `trust` is a regression within the seasons, for each step and series: 1 for a perfect forecast,
    and 0 for one that says nothing. All arrays end in [step, series].
    """

    def __init__(self, training: Training, names: tuple[str, ...]) -> None:
        self._training = training
        self._columns = [training.measured.index(name) for name in names]
        self.days = training.days.select(names)
        self.floor = np.where(self.days.min((0, 1)) < 0, -np.inf, 0.0)
        self._seasons = nearest_days(training.dates)
        forecasts = self.forecasts_on(training.days)
        weeks = week_of_year(training.dates)
        real, foreseen = (x - x[self._seasons].mean(1)[weeks] for x in (self.days, forecasts))
        variance = (foreseen**2).sum(0)
        trust = ((real * foreseen).sum(0) / np.where(variance > 0, variance, np.inf)).clip(0, 1)
        is_exact = np.isclose(forecasts, self.days, rtol=1e-5, atol=0).all(0)
        self._trust = np.where(is_exact, 1.0, trust)
        self._unforeseen = self.days - self._trust * forecasts
        seasonal = self._unforeseen[self._seasons].mean(1)[weeks]
        self.typical_error = np.sqrt(((self._unforeseen - seasonal) ** 2).mean((0, 1)))

    def forecasts_on(self, days: Episodes) -> Floats:
        """The outlook with which each of these days would begin."""
        return self._training.foresee(days, 0)[..., self._columns]

    def season(self, day_of_year: int) -> NDArray[np.intp]:
        """The training days that are nearest in the year."""
        return self._seasons[(day_of_year - 1) * WEEKS // 366]

    def given(self, forecast: Floats, days: NDArray[np.intp]) -> Floats:
        """[day, step, series]: one course for each of these training days."""
        return np.maximum(self._unforeseen[days] + self._trust * forecast, self.floor)
