"""New days, drawn step by step, that are as hard to forecast as real ones.

It is an autoregression with a nearest-neighbour bootstrap of its residuals. Each step is a forecast
from the steps before, plus the error that this forecast made at that time of a training day. That
day is drawn anew in each step, from those of the season that stood likewise. So knowing which days
were drawn tells nothing of the next step. All columns take their error from the same day, and so
stay related.

A competition of format 2 holds the hash of these draws, so they must never change.
"""

import hashlib
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.seasons import nearest_days, week_of_year
from memg_env.forecasts.seasonal import SeasonalForecaster
from memg_env.utils.array_types import Floats

ROOM = 0.25  # of the season's range, by which a new day may leave it
FEW_VALUES = 12  # a column with no more is a setting, and takes no others
DIGITS = 5

# What is remembered of a column's anomalies: the last two, three running means, and their unrest.
LATEST, PREVIOUS, SHORT, MEDIUM, LONG, UNREST = range(6)
MEMORY_HOURS = np.array([1.0, 4.0, 16.0])
PARTNERS = 3  # other columns that help to forecast one
MIN_CORRELATION = 0.2
OWN_RIDGE, PARTNER_RIDGE = 1e-5, 0.003
SEASON_DAYS, LIKE_DAYS = 80, 20
# Errors are widened by this, since new days would otherwise be too easy. A training day is one of
# the 40 in its own season's mean, and a competitor can work out the mean error of the 20 like days.
UNSEEN = 1.05
MAX_GIVEN_ANOMALY = 4.0
ATTEMPTS = 12  # at a day whose totals are those of real days


def rounded(values: Floats, sizes: Floats, digits: int = DIGITS) -> Floats:
    """Each column to so many digits of its size, so that all machines agree."""
    exponents = [int(f"{size:e}".partition("e")[2]) for size in sizes]
    factor = np.array([float(f"1e{digits - 1 - exponent}") for exponent in exponents])
    return np.rint(values * factor) / factor + 0.0  # which makes -0 into 0


class EmpiricalBounds:
    """What the training days say that a day can be."""

    def __init__(self, days: Floats, dates: pd.DatetimeIndex) -> None:
        """`days` is [day, step, column]."""
        least, most, totals = days.min((0, 1)), days.max((0, 1)), days.sum(1)
        seasons = nearest_days(dates)
        low, high = (np.array([edge(days[s], 0) for s in seasons]) for edge in (np.min, np.max))
        self.has_nights = (high == 0).any(1).all(0) & (most > 0)  # as the sun has
        room = ROOM * (high - low)
        self._low = np.maximum(low - room, least)  # [week, step, column]
        self._high = np.minimum(high + room * ~self.has_nights, most)
        self._sizes = np.maximum(-least, most)
        self._least_total, self._most_total = totals.min(0), totals.max(0)
        columns = days.reshape(-1, days.shape[2]).T
        levels = dict(enumerate(map(np.unique, columns)))
        self._levels = {index: each for index, each in levels.items() if len(each) <= FEW_VALUES}
        self._ordered = [  # such as the two edges of a comfort band
            (lower, upper)
            for lower, upper in np.argwhere(most[:, None] > least)
            if lower != upper and (columns[lower] <= columns[upper]).all()
        ]

    def step(self, values: Floats, weeks: NDArray[np.intp], step: int) -> Floats:
        """The nearest values, [day, column], that can occur in this step."""
        values = rounded(values, self._sizes).clip(self._low[weeks, step], self._high[weeks, step])
        for index, levels in self._levels.items():
            values[:, index] = levels[np.abs(values[:, index, None] - levels).argmin(1)]
        for lower, upper in self._ordered:
            moved, kept = (upper, lower) if lower in self._levels else (lower, upper)
            values[:, moved] = np.where(
                values[:, lower] > values[:, upper], values[:, kept], values[:, moved]
            )
        return values

    def excess(self, days: Floats) -> Floats:
        """[day, column]: how far each total lies above those of all training days, or below."""
        totals = days.sum(1)
        excess = totals - totals.clip(self._least_total, self._most_total)
        return excess * (np.abs(excess) > 1e-9 * self._sizes)

    def with_real_totals(self, days: Floats, weeks: NDArray[np.intp]) -> Floats:
        """Moved towards the season's lowest or highest values, as far as the totals need."""
        excess = self.excess(days)[:, None]
        way = np.where(excess > 0, self._low[weeks], self._high[weeks]) - days
        needed = np.abs(excess) + (excess != 0) * days.shape[1] * self._sizes / 10 ** (DIGITS - 1)
        share = needed / np.maximum(np.abs(way.sum(1, keepdims=True)), np.maximum(needed, 1e-300))
        moved = days + share * way
        return np.stack([self.step(moved[:, t], weeks, t) for t in range(days.shape[1])], axis=1)


class SecretDraws(np.random.Generator):
    """Random numbers that follow from a secret key, and are the same everywhere.

    `random` and `below` come from SHAKE-128, which no machine or release of numpy changes, and
    whose numbers cannot be predicted from each other. The other methods are numpy's own, for the
    events of users' devices.
    """

    def __init__(self, key: str) -> None:
        self._key, self._calls = key, 0
        super().__init__(np.random.PCG64(int.from_bytes(self._bytes(32))))

    def random(self, size: Any = None, dtype: Any = float, out: Any = None) -> Any:
        shape = () if size is None else size
        words = np.frombuffer(self._bytes(4 * int(np.prod(shape))), "<u4")
        return (words / 2.0**32).reshape(shape)[()]

    def below(self, limit: int, count: int) -> NDArray[np.intp]:
        """`count` whole numbers from 0 to `limit` - 1."""
        return (self.random(count) * limit).astype(np.intp)

    def _bytes(self, length: int) -> bytes:
        self._calls += 1
        return hashlib.shake_128(f"{self._key} {self._calls}".encode()).digest(length)


class StepwiseDays:
    def __init__(self, days: Floats, given: Floats, dates: pd.DatetimeIndex) -> None:
        """Both are [day, step, column]. `given` has columns known ahead, which `days` follow."""
        _, self._steps, self._count = days.shape
        both = np.concatenate([days, given], axis=2)
        self._bounds = EmpiricalBounds(days, dates)
        self._climate = SeasonalForecaster(both, dates, ~EmpiricalBounds(both, dates).has_nights)
        self._rates = 1 / (1 + MEMORY_HOURS * self._steps / 24)
        self._seasons = nearest_days(dates, SEASON_DAYS)
        self._is_weekend = dates.day_of_week.to_numpy() >= 5
        mean, spread = self._mean_and_spread(dates)
        anomalies = (both - mean) / spread
        self._partners, self._is_partner = _partners(anomalies, self._count)
        follows = np.append(False, np.diff(dates.to_numpy()) == np.timedelta64(1, "D"))
        self._fit(anomalies, follows)

    def draw(self, given: Floats, dates: pd.DatetimeIndex, rng: SecretDraws) -> Floats:
        """[episode, day, step, column], like `given`. `dates` has all episodes' days in a row."""
        episodes, length = given.shape[:2]
        weeks = week_of_year(dates[::length])
        memory = self._evenings[self._seasons[weeks, rng.below(self._like_days, episodes)]]
        # A day that nobody sees, so that no episode goes on from a training day.
        _, memory = self._day(memory, given[:, 0], dates[::length], rng)
        drawn = np.empty((episodes, length, self._steps, self._count))
        for day in range(length):
            today, morning, left = dates[day::length], memory.copy(), np.arange(episodes)
            for _ in range(ATTEMPTS):
                attempt = self._day(morning[left], given[left, day], today[left], rng)
                drawn[left, day], memory[left] = attempt
                left = left[self._bounds.excess(attempt[0]).any(1)]
                if not len(left):
                    break
            else:
                weeks = week_of_year(today[left])
                drawn[left, day] = self._bounds.with_real_totals(drawn[left, day], weeks)
        return drawn

    def _day(
        self,
        memory: Floats,
        given: Floats,
        dates: pd.DatetimeIndex,
        rng: SecretDraws,
        steps: slice = slice(None),
    ) -> tuple[Floats, Floats]:
        """These steps of a day for each of the `dates`, and the memory after them."""
        own, ahead = slice(self._count), slice(self._count, None)
        (mean, spread), weeks = self._mean_and_spread(dates), week_of_year(dates)
        known = (given - mean[..., ahead]) / spread[..., ahead]
        known = known.clip(-MAX_GIVEN_ANOMALY, MAX_GIVEN_ANOMALY)
        mean, spread, memory = mean[..., own], spread[..., own], memory.copy()
        seasons, rows = self._seasons[weeks], np.arange(len(dates))
        is_other_kind = self._is_weekend[seasons] != (dates.day_of_week.to_numpy() >= 5)[:, None]
        order = np.arange(seasons.shape[1])
        remoteness = 300 * is_other_kind + order**2 // 16
        values = np.empty(mean.shape)
        for step in range(self._steps)[steps]:
            self._remember(memory[:, ahead], known[:, step])
            forecast = memory[:, own, LATEST] + (self._features(memory) * self._gains[step]).sum(2)
            traits, theirs = self._traits(memory, forecast), self._their_traits[step]
            distance = (theirs**2).sum(1) - 2 * traits @ theirs.T + self._is_unfit[step] * 1e9
            distance = np.take_along_axis(distance, seasons, 1) + remoteness
            ranked = np.sort(distance * len(order) + order)  # ties go to the nearer date
            place = ranked[rows, rng.below(self._like_days, len(rows))] % len(order)
            picked = seasons[rows, place.astype(np.intp)]
            drawn = mean[:, step] + spread[:, step] * (forecast + self._errors[step, picked])
            values[:, step] = self._bounds.step(drawn, weeks, step)
            self._remember(memory[:, own], (values[:, step] - mean[:, step]) / spread[:, step])
        return values[:, steps], memory

    def _fit(self, anomalies: Floats, follows: NDArray[np.bool_]) -> None:
        """A regression for each step and column. `follows` marks days whose eve is there too."""
        own, ahead = slice(self._count), slice(self._count, None)
        fresh = np.zeros((len(anomalies), anomalies.shape[2], UNREST + 1))
        fresh[..., :UNREST] = anomalies[:, 0, :, None] * follows.any()
        memory = fresh.copy()
        for _ in range(3):  # each pass looks one day further back
            for step in range(self._steps):
                self._remember(memory, anomalies[:, step])
            self._evenings = memory
            memory = np.where(follows[:, None, None], np.roll(memory, 1, axis=0), fresh)
        self._is_unfit = np.zeros((self._steps, len(anomalies)), bool)
        self._is_unfit[0] = ~follows & follows.any()
        self._like_days = min(LIKE_DAYS, int((~self._is_unfit[0]).sum()))
        ridge = np.diag([0.01] + [OWN_RIDGE] * UNREST + [PARTNER_RIDGE] * 3 * PARTNERS)
        gains, errors, traits = [], [], []
        for step, is_unfit in enumerate(self._is_unfit):
            self._remember(memory[:, ahead], anomalies[:, step, ahead])
            features = self._features(memory)
            change = anomalies[:, step, own] - memory[:, own, LATEST]
            # [column, feature, day]
            used = (features * ~is_unfit[:, None, None]).transpose(1, 2, 0)
            weights = np.linalg.solve(used @ used.swapaxes(1, 2) + len(features) * ridge, used)
            gains.append(_coarse((weights * change.T[:, None]).sum(2)))
            expected = (features * gains[-1]).sum(2)
            # A fit errs less on its own days than on new ones, by their leverage.
            leverage = _coarse((weights * used).sum(1).T).clip(max=0.5)
            errors.append((change - expected) / (1 - leverage) * UNSEEN)
            traits.append(self._traits(memory, memory[:, own, LATEST] + expected))
            self._remember(memory[:, own], anomalies[:, step, own])
        self._gains, self._errors, self._their_traits = map(np.array, (gains, errors, traits))

    def _mean_and_spread(self, dates: pd.DatetimeIndex) -> tuple[Floats, Floats]:
        mean, spread = self._climate.climate(dates)
        return mean, np.maximum(spread, self._climate.min_spread)

    def _remember(self, memory: Floats, anomaly: Floats) -> None:
        """In place; `memory` is [day, column, item]."""
        jump = np.abs(anomaly - memory[..., LATEST])
        memory[..., UNREST] += self._rates[0] * (jump - memory[..., UNREST])
        memory[..., SHORT:UNREST] += self._rates * (anomaly[..., None] - memory[..., SHORT:UNREST])
        memory[..., PREVIOUS], memory[..., LATEST] = memory[..., LATEST], anomaly

    def _features(self, memory: Floats) -> Floats:
        """[day, column, feature]"""
        own = memory[:, : self._count, :UNREST]
        others = (
            memory[..., [LATEST, PREVIOUS, LONG]][:, self._partners] * self._is_partner[..., None]
        )
        return np.concatenate(
            [np.ones_like(own[..., :1]), own, others.reshape(*own.shape[:2], -1)], 2
        )

    def _traits(self, memory: Floats, forecast: Floats) -> Floats:
        """What makes two days alike. Whole numbers, so that their distance is exact."""
        return np.rint(
            np.hstack([forecast, memory[:, : self._count, UNREST]]).clip(-9, 9) * 10 * np.pi
        )


def _partners(anomalies: Floats, count: int) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """[column, partner]: the columns that move most like it, and whether they do so enough."""
    columns = anomalies.reshape(-1, anomalies.shape[2])
    sizes = np.sqrt((columns**2).sum(0)) + 1e-3
    likeness = _coarse(np.abs(columns[:, :count].T @ columns) / sizes[:count, None] / sizes)
    np.fill_diagonal(likeness, 0)
    likeness = np.pad(likeness, ((0, 0), (0, PARTNERS)))
    partners = np.argsort(-likeness, axis=1, kind="stable")[:, :PARTNERS]
    is_partner = np.take_along_axis(likeness, partners, 1) > MIN_CORRELATION
    return partners * is_partner, is_partner


def _coarse(values: Floats) -> Floats:
    """Without the last digits, in which the libraries of linear algebra differ."""
    return np.rint(values * 2**12) / 2**12
