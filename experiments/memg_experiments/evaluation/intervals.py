"""The 95% interval of a score, over episodes that may be correlated in time and skewed.

A score is a ratio of sums, and its error is close to a sum of one residual for each date. The
residuals are modelled as an AR(1) process: two that lie d episodes apart correlate at r^d. Given r,
the error follows Student's t. A few episodes say little about r, so the interval is that of the
mixture over all r, each weighted by its restricted likelihood (REML) and a prior.

Nothing is drawn at random, so the same costs give the same interval everywhere.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from memg_env.utils.array_types import Floats

UPPER_QUANTILE = 0.975
CORRELATIONS = np.linspace(0, 0.95, 20)  # of neighbouring episodes
PRIOR = (1 - CORRELATIONS) ** 2  # its mean is a quarter, about what measured days show
EPISODES_FOR_RANGE = 20


def jackknife_residuals(savings: Floats, possible: Floats) -> Floats:
    """Each episode's part in the error of the score Σ savings / Σ possible.

    It is how far the score moves without that episode, which allows for a day that holds much of
    all that can be saved. For equal days it is the residual of a mean.
    """
    count, total = len(possible), possible.sum()
    others = np.maximum(total - possible, total / (2 * count))
    moved = (savings - possible * savings.sum() / total) / others
    return (moved - moved.mean()) * (count - 1) / count


def margins_over_episodes(residuals: Floats, times: Floats) -> Floats:
    """How far the interval reaches below and above the estimate.

    `times` are the residuals' rising dates, in lengths of an episode.
    """
    size = np.abs(residuals).max()
    if not size > 0:  # all days agree, or there is no score
        return np.full(2, size)
    residuals, count = residuals / size, len(residuals)
    weights, errors = _fit_ar1(residuals, np.diff(times))
    typical_error = weights @ errors
    quantile = _mixture_quantile(weights, errors / typical_error, count - 1)
    skewness = (residuals**3).sum() / (residuals**2).sum() ** 1.5  # of their sum
    skewed = [_hall(quantile, skewness), -_hall(-quantile, skewness)]
    return size * typical_error * np.maximum(skewed, quantile)


def margins_within_episodes(savings: Floats, possible: Floats) -> Floats:
    """How far the worst and the best episode's own scores lie from the score.

    That is a weighted mean of them, so it cannot lie outside their range. A t interval can, where
    one day holds much of the weight. A few episodes do not show the range, and limit nothing.
    """
    if len(possible) < EPISODES_FOR_RANGE or not possible.sum() > 0:
        return np.full(2, np.inf)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = savings / np.maximum(possible, 0.0)
    score = savings.sum() / possible.sum()
    return np.maximum([score - np.nanmin(scores), np.nanmax(scores) - score], 0.0)


def student_margin(residuals: Floats) -> float:
    """For the sum of independent residuals."""
    count = len(residuals)
    return _t_quantile(count - 1) * float(np.sqrt(count * residuals.var(ddof=1)))


def margins_for_unseen_periods(lead: float, possible: float, periods: int) -> Floats:
    """For charges such as a month's peak, of which a few periods do not show the spread.

    `lead` is the part of the score that they give, and `possible` the oracle's. A share
    1 − 0.05^(1/periods) of all periods may be of a kind that none of these was (the rule of three).
    In those, the lead may be anything from none to the oracle's, and a loss may double.
    """
    unseen = 1 - 0.05 ** (1 / periods)
    lowest, highest = min(0, possible, 2 * lead), max(0, possible, lead)
    return np.asarray(unseen * np.array([lead - lowest, highest - lead]))


def margins_with_runs(margins: Floats, dates: int, runs: Sequence[Floats]) -> Floats:
    """`margins` over so many `dates`, widened for means over a few training runs' scores.

    The variances add, and their sum has the Welch–Satterthwaite degrees of freedom.
    """
    freedoms = np.array([dates, *map(len, runs)]) - 1
    of_runs = [scores.var(ddof=1) / len(scores) for scores in runs]
    widened = []
    for margin in margins:
        variances = np.array([(margin / _t_quantile(dates - 1)) ** 2, *of_runs])
        if (total := variances.sum()) == 0:
            return margins
        freedom = 1 / ((variances / total) ** 2 / freedoms).sum()
        widened.append(_t_quantile(freedom) * np.sqrt(total))
    return np.maximum(widened, margins)


def _fit_ar1(residuals: Floats, gaps: Floats) -> tuple[Floats, Floats]:
    """For each of CORRELATIONS, its posterior weight and the standard error of the residuals' sum.

    With the correlation matrix R, its variance is a residual's times 1ᵀR1.
    """
    count = len(residuals)
    links = np.vstack([np.zeros(len(CORRELATIONS)), CORRELATIONS ** gaps[:, None]])  # [date, r]
    spread = np.sqrt(1 - links**2)
    innovations = (residuals[:, None] - links * np.roll(residuals, 1)[:, None]) / spread
    ones = (1 - links) / spread
    information = (ones**2).sum(axis=0)
    mean = (ones * innovations).sum(axis=0) / information
    variance = ((innovations - mean * ones) ** 2).sum(axis=0) / (count - 1)
    likelihood = -np.log(spread).sum(axis=0) - np.log(information) / 2
    likelihood -= (count - 1) * np.log(variance) / 2
    weights = PRIOR * np.exp(likelihood - likelihood.max())

    with_earlier, off_diagonal = np.zeros((2, len(CORRELATIONS)))
    for link in links:
        with_earlier = link * (1 + with_earlier)
        off_diagonal += with_earlier
    return weights / weights.sum(), np.sqrt(variance * (count + 2 * off_diagonal))


def _mixture_quantile(weights: Floats, scales: Floats, freedom: int) -> float:
    """The upper quantile of a mixture of scaled t distributions."""
    quantiles, probabilities = _student(freedom)
    candidates = _t_quantile(freedom) * np.geomspace(scales.min(), scales.max(), 100)
    mixed = np.interp(candidates[:, None] / scales, quantiles, probabilities) @ weights
    return float(np.interp(UPPER_QUANTILE, mixed, candidates))


def _t_quantile(freedom: float) -> float:
    quantiles, probabilities = _student(freedom)
    return float(np.interp(UPPER_QUANTILE, probabilities, quantiles))


@lru_cache(maxsize=16)
def _student(freedom: float) -> tuple[Floats, Floats]:
    """The upper half of Student's distribution. With t = √n tan θ, θ has the density cos^(n−1)."""
    angles = np.linspace(0, np.pi / 2, 10_001)
    mass = np.cumsum(np.cos((angles[1:] + angles[:-1]) / 2) ** (freedom - 1))
    return np.sqrt(freedom) * np.tan(angles[1:]), 0.5 + 0.5 * mass / mass[-1]


def _hall(quantile: float, skewness: float) -> float:
    """A quantile of the t statistic of a skewed sum, by the inverse of Hall's cubic transformation.

    It is (∛(1 + 6a(q − a)) − 1) / 2a with a = skewness / 6, in a form that holds at a = 0.
    """
    shift = skewness / 6
    root = np.cbrt(1 + 6 * shift * (quantile - shift))
    return float(3 * (quantile - shift) / (root**2 + root + 1))
