"""A point whose confidence holds on days that it was not fitted on.

point = the courses' pessimistic quartile, moved by `margin` times their spread

Each training day is left out in turn, with its week, and we note the least margin at which the
others' point would have covered it. The conformal quantile of those margins serves new days.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from memg_baselines.uncertainty.courses import Courses
from memg_env.series.training import Training
from memg_env.utils.array_types import Floats

FOLDS = 8
QUARTILE = 0.25
LEAST_SPREAD = 0.5  # of the typical error, so that no quiet hour sets the margin for all
ROUNDING = 1e-5  # of a series' largest value; forecasts are observed in single precision


class Band(NamedTuple):
    """In values times their sign, in which lower is always worse."""

    quartile: Floats
    spread: Floats
    best: Floats  # of any course; the point never promises more

    def at(self, margin: float) -> Floats:
        return np.minimum(self.quartile - margin * self.spread, self.best)

    def margin_for(self, day: Floats) -> float:
        short = self.quartile - day
        needed = np.divide(short, self.spread, out=np.zeros_like(short), where=self.spread > 0)
        return float(needed.max(where=day < self.best, initial=-math.inf))


class Calibration:
    def __init__(self, training: Training, names: tuple[str, ...], signs: Floats) -> None:
        """`signs` is 1 for a renewable, and -1 for a load."""
        self._training, self._names, self._signs = training, names, signs
        self.courses = Courses(training, names)
        self.tolerance = ROUNDING * np.abs(self.courses.days).max((0, 1))

    @property
    def highest_confidence(self) -> float:
        """A new day is as likely as each of the others to be the worst."""
        return len(self._margins) / (len(self._margins) + 1)

    def point(self, forecast: Floats, day_of_year: int, confidence: float) -> Floats:
        """[step, series]. Beyond `highest_confidence`, it covers all the days left out."""
        rank = min(math.ceil((len(self._margins) + 1) * confidence - 1e-9), len(self._margins))
        margin = self._margins[rank - 1] if rank else 0.0
        band = self._band(self.courses, forecast, day_of_year)
        signed = band.at(margin) if margin > -math.inf else band.best
        return np.maximum(self._signs * signed, self.courses.floor) + 0.0

    @cached_property
    def _margins(self) -> list[float]:
        days, dates = self._training.days, self._training.dates
        if len(days) < 2:
            return []
        # Neighbouring days share their weather, and so are left out together.
        block_days = int(np.clip(len(days) // (2 * FOLDS), 1, 7))
        _, block = np.unique((dates - dates[0]).days // block_days, return_inverse=True)
        margins = []
        for fold in np.unique(block % FOLDS):
            kept, left_out = (np.flatnonzero((block % FOLDS == fold) == k) for k in (False, True))
            courses = Courses(self._training.on(days.subset(kept.tolist())), self._names)
            forecasts = courses.forecasts_on(days.subset(left_out.tolist()))
            for day, forecast in zip(left_out, forecasts, strict=True):
                band = self._band(courses, forecast, dates[int(day)].day_of_year)
                real = self._signs * self.courses.days[day]
                margins.append(band.margin_for(real + self.tolerance / 2))
        return sorted(margins)

    def _band(self, courses: Courses, forecast: Floats, day_of_year: int) -> Band:
        signed = self._signs * courses.given(forecast, courses.season(day_of_year))
        spread = np.maximum(signed.std(0), LEAST_SPREAD * courses.typical_error + self.tolerance)
        spread[0] = 0.0  # the first step is observed
        signed[:, 0] = self._signs * forecast[0]
        return Band(np.quantile(signed, QUARTILE, axis=0), spread, signed.max(0))
