"""New days of all measured series by the analogue method, so that a learner meets no day twice.

Each training day has its like days: of its season and kind of weekday, and with similar published
series. They are moved to its date, by their seasonal means. A new day is their mean, plus
√u times the deviation of one and √(1 − u) times that of another. That keeps the variances and all
correlations, between steps and between series. In each step it is then held within the range of the
like days, and of all training days, so it never leaves what the plant's limits were derived for.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.data.seasons import kind_of_day, week_of_year
from memg_env.scenarios.sampler import can_sample, sampled_forecasts, sampler_of
from memg_env.scenarios.stepwise import FEW_VALUES
from memg_env.utils.array_types import Floats
from memg_env.utils.splitmix import Bits, uniforms

FEWEST_LIKE_DAYS, MOST_LIKE_DAYS = 4, 24
DAYS_PER_LIKE_DAY = 16  # so that a weekend's like days span about two months
SEASON_DAYS = 30  # as remote as published series that differ by one standard deviation
OTHER_KIND = 100.0  # the remoteness of a working day from a weekend
MAX_DEVIATION = 3.0  # of a published value, so that a spike does not outweigh the season


class AnalogueSampler:
    """An `EpisodeGenerator`. Renewables, if they are sampled, are blended as normal scores."""

    def __init__(self, task: Task, is_sampled: bool) -> None:
        network, training = task.network, task.training
        days = self._days = training.days
        self._weeks = week_of_year(training.dates)
        self.names = tuple(
            name
            for name in network.measured
            if name not in network.sampled and len(np.unique(days.select((name,)))) > FEW_VALUES
        )
        own = tuple(name for name in training.issued if name in self.names)
        self._plain = task.state_columns(self.names, own)
        self._sampler = sampler_of(training)
        self._sampled = task.state_columns(network.sampled, sampled_forecasts(training))
        if not (is_sampled and can_sample(training)):
            self._sampled = self._sampled[:0]
        scores = self._sampler.scores[..., : len(self._sampled)]
        values = np.dstack([days.select(self.names), days.select_forecasts(own), scores])
        published = tuple(
            name
            for name, each in network.inputs.items()
            if each.published and not each.calendar and not each.outages
        )
        like = like_days(training.dates, days.select(published))
        means, _ = training.seasonal.climate(training.dates)
        means = means[..., [network.measured.index(name) for name in self.names + own]]
        self._blender = Blender(values, np.dstack([means, 0 * scores]), like, len(self._plain))
        self._ordered = _ordered_pairs(task, self.names, published)

    def vary(self, inputs: Floats, wall_clock: NDArray[np.datetime64], keys: Bits) -> None:
        mornings = self._days.wall_clock[:, 0]
        days = np.searchsorted(mornings, wall_clock[:, :: self._days.values.shape[1]])
        days = days.clip(max=len(mornings) - 1)  # a run may end an hour into a further day
        whole_days, steps = (len(days), days.shape[1] * self._days.values.shape[1]), inputs.shape[1]
        drawn = self._blender.draw(days, uniforms(keys, 3 * days.shape[1]).reshape(*days.shape, 3))
        plain, scores = np.split(drawn, [len(self._plain)], axis=-1)
        inputs[..., self._plain] = plain.reshape(*whole_days, -1)[:, :steps]
        if len(self._sampled):
            output = self._sampler.read_back(scores, self._weeks[days])
            inputs[..., self._sampled] = output.reshape(*whole_days, -1)[:, :steps]
        for lower, upper, moves_lower in self._ordered:
            hold, moved = (np.minimum, lower) if moves_lower else (np.maximum, upper)
            hold(inputs[..., lower], inputs[..., upper], out=inputs[..., moved])


def _ordered_pairs(
    task: Task, varied: tuple[str, ...], published: tuple[str, ...]
) -> list[tuple[int, int, bool]]:
    """The columns of which one never exceeds the other, and whether the lower one is varied.

    Such are the two edges of a comfort band, or the prices of selling and of buying.
    """
    names = varied + published
    table, columns = task.training.days.select(names), task.state_columns(names)
    pairs = []
    for lower, upper in np.argwhere(table.max((0, 1))[:, None] > table.min((0, 1))):
        is_varied = lower != upper and min(lower, upper) < len(varied)
        if is_varied and (table[..., lower] <= table[..., upper]).all():
            pairs.append((columns[lower], columns[upper], lower < len(varied)))
    return pairs


def like_days(dates: pd.DatetimeIndex, published: Floats) -> NDArray[np.intp]:
    """[day, like day]. `published` is [day, step, series]."""
    apart = np.abs(np.subtract.outer(*[dates.day_of_year.to_numpy()] * 2))
    kind = kind_of_day(dates.day_of_week)
    remoteness = (np.minimum(apart, 366 - apart) / SEASON_DAYS) ** 2 + (kind[:, None] != kind)
    remoteness += OTHER_KIND * ((kind[:, None] > 0) != (kind > 0))
    deviations = published - published[:1]  # exactly 0 in a series that is alike on all days
    deviations -= deviations.mean(0)
    if (spread := deviations.std((0, 1))).any():
        scores = (deviations[..., spread > 0] / spread[spread > 0]).clip(
            -MAX_DEVIATION, MAX_DEVIATION
        )
        scores = scores.reshape(len(dates), -1) / scores[0].size ** 0.5
        sizes = (scores**2).sum(1)
        remoteness += sizes[:, None] + sizes - 2 * scores @ scores.T
    count = np.clip(len(dates) // DAYS_PER_LIKE_DAY, FEWEST_LIKE_DAYS, MOST_LIKE_DAYS)
    return np.argsort(remoteness.round(6), axis=1, kind="stable")[:, :count]


class Blender:
    def __init__(
        self, days: Floats, seasonal: Floats, like: NDArray[np.intp], bounded: int
    ) -> None:
        """`days` and the `seasonal` means on their dates are [day, step, series].

        Only the first `bounded` series are held in a range.
        """
        self._days, self._like = days, like
        self._anomalies = days - seasonal
        self._centre, low, high = (
            np.array([statistic(self._anomalies[each], axis=0) for each in like])
            for statistic in (np.mean, np.min, np.max)
        )
        # Some days are like more days than others are, which would move the mean of all.
        self._mean = seasonal + self._centre + (self._anomalies - self._centre).mean(0)
        self._low = (seasonal + low).clip(days.min(0), days.max(0))
        self._high = (seasonal + high).clip(days.min(0), days.max(0))
        self._low[..., bounded:], self._high[..., bounded:] = -np.inf, np.inf
        deviations = days - self._mean
        memory = (deviations[:, 1:] * deviations[:, :-1]).sum((0, 1))
        memory /= np.maximum((deviations[:, 1:] ** 2).sum((0, 1)), 1e-300)
        ahead = np.arange(1, days.shape[1] + 1)[:, None]
        self._fading = memory.clip(0, 1) ** ahead * (1 - ahead / days.shape[1])

    def draw(self, days: NDArray[np.intp], numbers: Floats) -> Floats:
        """[episode, day, step, series] in place of `days`, [episode, day], each from 3 uniforms."""
        count = self._like.shape[1]
        one = (numbers[..., 0] * count).astype(np.intp)
        other = (one + 1 + (numbers[..., 1] * (count - 1)).astype(np.intp)) % count
        share = numbers[..., 2, None, None]
        centre, drawn = self._centre[days], self._mean[days]
        # Two different days deviate from the mean of few in opposite ways, and so partly cancel.
        kept = 1 - 2 * np.sqrt(share * (1 - share)) / max(count - 1, 2)
        for like, weight in ((one, share), (other, 1 - share)):
            drawn += np.sqrt(weight / kept) * (self._anomalies[self._like[days, like]] - centre)
        if days.shape[1] > 1:  # each day goes on from its eve, by the step that the measured took
            measured = self._days[days[:, 1:], 0] - self._days[days[:, :-1], -1]
            jump = drawn[:, 1:, 0] - drawn[:, :-1, -1] - measured
            drawn[:, 1:] -= jump[:, :, None] * self._fading
        return np.minimum(np.maximum(drawn, self._low[days], out=drawn), self._high[days])
