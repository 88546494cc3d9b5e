"""What the training days say that a day can be. Competitions of format 2 depend on each digit."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.series.seasons import nearest_days
from memg_env.utils.array_types import Floats

ROOM = 0.25  # of the season's range, by which a new day may leave it
FEW_VALUES = 12  # a column with no more is a setting, and takes no others
DIGITS = 5


def rounded(values: Floats, sizes: Floats, digits: int = DIGITS) -> Floats:
    """Each column to so many digits of its size, so that all machines agree."""
    exponents = [int(f"{size:e}".partition("e")[2]) for size in sizes]
    factor = np.array([float(f"1e{digits - 1 - exponent}") for exponent in exponents])
    return np.rint(values * factor) / factor + 0.0  # which makes -0 into 0


class Plausible:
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
