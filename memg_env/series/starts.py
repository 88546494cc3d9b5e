"""The days on which episodes begin. Each function returns positions in `day_number`."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Positions = NDArray[np.intp]

DAYS_PER_MONTH = 365.25 / 12


def back_to_back(day_number: Positions, episode_days: int) -> Positions:
    """Each run of consecutive days is cut from its first day on."""
    return on_any_day(day_number, episode_days, every=episode_days)


def on_any_day(day_number: Positions, episode_days: int, every: int = 1) -> Positions:
    runs = np.split(np.arange(len(day_number)), np.flatnonzero(np.diff(day_number) != 1) + 1)
    return np.concatenate([run[: max(len(run) - episode_days + 1, 0) : every] for run in runs])


def on_firsts(day_number: Positions, dates: pd.DatetimeIndex, episode_days: int) -> Positions:
    """On the 1st of a month. After a short month, two episodes share a few days."""
    months_apart = max(round(episode_days / DAYS_PER_MONTH), 1)
    month = np.asarray(12 * dates.year + dates.month)
    possible = on_any_day(day_number, episode_days)
    starts: list[int] = []
    for start in possible[dates.day[possible] == 1]:
        if not starts or month[start] - month[starts[-1]] >= months_apart:
            starts.append(start)
    return np.array(starts, np.intp)
