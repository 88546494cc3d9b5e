"""Time-of-use prices."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.errors import InputError


def minute_of_day(text: str) -> int:
    match = re.fullmatch(r"([01]?\d|2[0-3]):([0-5]\d)", str(text))
    if not match:
        raise InputError(f'{text!r} is not a time of day from "00:00" to "23:59"')
    return 60 * int(match[1]) + int(match[2])


@dataclass(frozen=True)
class TimeOfUse:
    """Prices by the wall clock. Each holds until the next starts, the last one past midnight."""

    start_minutes: tuple[int, ...]
    prices: tuple[float, ...]

    @staticmethod
    def parse(price_from: Mapping[str, float]) -> TimeOfUse:
        periods = {minute_of_day(start): price for start, price in price_from.items()}
        if not periods or len(periods) < len(price_from):
            raise InputError('needs each start time once, as in { "07:00" = 0.9, "22:00" = 0.4 }')
        starts = sorted(periods)
        return TimeOfUse(tuple(starts), tuple(periods[start] for start in starts))

    def as_table(self) -> dict[str, float]:
        periods = zip(self.start_minutes, self.prices, strict=True)
        return {f"{minute // 60:02}:{minute % 60:02}": price for minute, price in periods}

    def prices_at(self, wall_clock: pd.DatetimeIndex) -> NDArray[np.float64]:
        minutes = 60 * wall_clock.hour + wall_clock.minute
        period = np.searchsorted(self.start_minutes, minutes, side="right") - 1
        return np.array(self.prices)[period]
