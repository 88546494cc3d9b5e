"""New days of all measured series, so that a learner meets no day twice.

Each training day has its like days: of its season and kind of weekday, and with similar published
series. They are moved to its date, by what is usual there and then. A new day is their mean, plus
√u times the deviation of one and √(1 − u) times that of another. That keeps the variances and all
correlations, between steps and between series. In each step it is then held within the range of the
like days, and of all training days, so it never leaves what the plant's limits were derived for.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.seasons import kind_of_day
from memg_env.utils.array_types import Floats

FEWEST_LIKE_DAYS, MOST_LIKE_DAYS = 4, 24
DAYS_PER_LIKE_DAY = 16  # so that a weekend's like days span about two months
SEASON_DAYS = 30  # as remote as published series that differ by one standard deviation
OTHER_KIND = 100.0  # the remoteness of a working day from a weekend
MAX_SCORE = 3.0  # of a published value, so that a spike does not outweigh the season


def like_days(dates: pd.DatetimeIndex, published: Floats) -> NDArray[np.intp]:
    """[day, like day]. `published` is [day, step, series]."""
    apart = np.abs(np.subtract.outer(*[dates.day_of_year.to_numpy()] * 2))
    kind = kind_of_day(dates.day_of_week)
    remoteness = (np.minimum(apart, 366 - apart) / SEASON_DAYS) ** 2 + (kind[:, None] != kind)
    remoteness += OTHER_KIND * ((kind[:, None] > 0) != (kind > 0))
    deviations = published - published[:1]  # exactly 0 in a series that is alike on all days
    deviations -= deviations.mean(0)
    if (spread := deviations.std((0, 1))).any():
        scores = (deviations[..., spread > 0] / spread[spread > 0]).clip(-MAX_SCORE, MAX_SCORE)
        scores = scores.reshape(len(dates), -1) / scores[0].size ** 0.5
        sizes = (scores**2).sum(1)
        remoteness += sizes[:, None] + sizes - 2 * scores @ scores.T
    count = np.clip(len(dates) // DAYS_PER_LIKE_DAY, FEWEST_LIKE_DAYS, MOST_LIKE_DAYS)
    return np.argsort(remoteness.round(6), axis=1, kind="stable")[:, :count]


class Blender:
    def __init__(self, days: Floats, usual: Floats, like: NDArray[np.intp], bounded: int) -> None:
        """`days` and what is `usual` on their dates are [day, step, series].

        Only the first `bounded` series are held in a range.
        """
        self._days, self._like, self._anomalies = days, like, days - usual
        self._centre, low, high = (
            np.array([statistic(self._anomalies[each], axis=0) for each in like])
            for statistic in (np.mean, np.min, np.max)
        )
        # Some days are like more days than others are, which would move the mean of all.
        self._mean = usual + self._centre + (self._anomalies - self._centre).mean(0)
        self._low, self._high = ((usual + e).clip(days.min(0), days.max(0)) for e in (low, high))
        self._low[..., bounded:], self._high[..., bounded:] = -np.inf, np.inf
        deviations = days - self._mean
        memory = (deviations[:, 1:] * deviations[:, :-1]).sum((0, 1))
        memory /= np.maximum((deviations[:, 1:] ** 2).sum((0, 1)), 1e-300)
        ahead = np.arange(1, days.shape[1] + 1)[:, None]
        self._fading = memory.clip(0, 1) ** ahead * (1 - ahead / days.shape[1])

    def draw(self, days: NDArray[np.intp], uniforms: Floats) -> Floats:
        """[episode, day, step, series] in place of `days`, [episode, day], from 3 uniforms each."""
        count = self._like.shape[1]
        one = (uniforms[..., 0] * count).astype(np.intp)
        other = (one + 1 + (uniforms[..., 1] * (count - 1)).astype(np.intp)) % count
        share, centre, drawn = uniforms[..., 2, None, None], self._centre[days], self._mean[days]
        # Two different days deviate from the mean of few in opposite ways, and so partly cancel.
        kept = 1 - 2 * np.sqrt(share * (1 - share)) / max(count - 1, 2)
        for like, weight in ((one, share), (other, 1 - share)):
            drawn += np.sqrt(weight / kept) * (self._anomalies[self._like[days, like]] - centre)
        if days.shape[1] > 1:  # each day goes on from its eve, by the step that the measured took
            measured = self._days[days[:, 1:], 0] - self._days[days[:, :-1], -1]
            jump = drawn[:, 1:, 0] - drawn[:, :-1, -1] - measured
            drawn[:, 1:] -= jump[:, :, None] * self._fading
        return np.minimum(np.maximum(drawn, self._low[days], out=drawn), self._high[days])
