"""New days of renewable output, in the likeness of the training days.

Each training day becomes a path of normal scores: its rank, step by step, among the days of its
season. A new day blends two paths of one season as cos θ · a + sin θ · b, which keeps their
variance and all their correlations, and reads the result back through the season's quantiles.
Where the season is always dark, every quantile is zero. `kernel/reset.py` makes the draws.
"""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.seasons import nearest_days, week_of_year
from memg_env.kernel.constants import KNOTS, MAX_SCORE
from memg_env.utils.array_types import Floats, Singles


class Sampler(NamedTuple):
    neighbours: NDArray[np.uint32]  # [week, day]: the training days of that season
    scores: Singles  # [day, step, series]
    quantiles: Singles  # [week, step, series, knot], from -MAX_SCORE to MAX_SCORE


def fit_sampler(days: Floats, dates: pd.DatetimeIndex) -> Sampler:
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
