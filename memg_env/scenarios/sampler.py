"""New days of renewable output, from a normal-score transform of the training days.

Each training day becomes a path of normal scores: its rank, step by step, among the days of its
season. A new day blends two paths of one season as cos θ · a + sin θ · b, which keeps their
variance and all their correlations, and reads the result back through the season's quantiles.
Where the season is always dark, every quantile is zero. `kernel/reset.py` makes the draws.
"""

from functools import lru_cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.seasons import MIN_DAYS, nearest_days, week_of_year
from memg_env.forecasts.base import Training
from memg_env.kernel.constants import KNOTS, MAX_SCORE
from memg_env.utils.array_types import Floats, Singles


class Sampler(NamedTuple):
    neighbours: NDArray[np.uint32]  # [week, day]: the training days of that season
    scores: Singles  # [day, step, series]
    quantiles: Singles  # [week, step, series, knot], from -MAX_SCORE to MAX_SCORE

    def read_back(self, scores: Floats, weeks: NDArray[np.intp]) -> Floats:
        """From normal scores, [episode, day, step, series], to values; as the kernel does."""
        _, steps, series, _ = self.quantiles.shape
        position = (0.5 + scores / (2 * MAX_SCORE)).clip(0, 1) * (KNOTS - 1)
        knot = np.minimum(position.astype(np.intp), KNOTS - 2)
        in_week = np.arange(steps * series).reshape(steps, series)
        places = (weeks[..., None, None] * (steps * series) + in_week) * KNOTS + knot
        low, high = self.quantiles.take(places), self.quantiles.take(places + 1)
        return low + (position - knot) * (high - low)


@lru_cache(maxsize=4)
def sampler_of(training: Training) -> Sampler:
    """Its series are the renewables, then the plant's own forecasts of them.

    A forecast is blended from the same two days as its series, and so errs as theirs did.
    """
    days = training.days
    own = days.select_forecasts(sampled_forecasts(training))
    return _fit_sampler(np.dstack([days.select(training.sampled), own]), training.dates)


def sampled_forecasts(training: Training) -> tuple[str, ...]:
    return tuple(name for name in training.issued if name in training.sampled)


def can_sample(training: Training) -> bool:
    return bool(training.sampled) and len(training.days) >= MIN_DAYS


def _fit_sampler(days: Floats, dates: pd.DatetimeIndex) -> Sampler:
    """`days` is [day, step, series]."""
    normal = NormalDist()
    neighbours = nearest_days(dates)
    count = neighbours.shape[1]
    half_ranks = np.clip(np.arange(2 * count + 1), 1, 2 * count - 1)
    score_of = np.array([normal.inv_cdf(rank / (2 * count)) for rank in half_ranks])
    scores = np.empty(days.shape, np.float32)
    for day, week in enumerate(week_of_year(dates)):
        season = days[neighbours[week]]
        scores[day] = score_of[(season < days[day]).sum(0) + (season <= days[day]).sum(0)]
    levels = [normal.cdf(score) for score in np.linspace(-MAX_SCORE, MAX_SCORE, KNOTS)]
    quantiles = np.zeros((len(neighbours), *days.shape[1:], KNOTS), np.float32)
    if days.size:
        quantiles[:] = np.moveaxis(np.quantile(days[neighbours], levels, 1, method="hazen"), 0, -1)
    return Sampler(np.ascontiguousarray(neighbours, np.uint32), scores, quantiles)
