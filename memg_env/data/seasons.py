"""Kinds of day, and the training days that lie nearest to each week of the year."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

WEEKS = 52
NEIGHBOURS = 40  # about five weeks of the year, given two years of data
KINDS_OF_DAY = 3
MIN_DAYS = 28  # with fewer training days there is no distribution to speak of


def kind_of_day(weekdays: ArrayLike) -> NDArray[np.intp]:
    """0 on a working day, 1 on Saturday, 2 on Sunday. `weekdays` count from 0 on Monday."""
    return np.maximum(np.asarray(weekdays, np.intp) - 4, 0)


def week_of_year(dates: pd.DatetimeIndex) -> NDArray[np.intp]:
    return ((dates.day_of_year.to_numpy() - 1) * WEEKS // 366).astype(np.intp)


def week_of_day(day_of_year: int) -> int:
    return (day_of_year - 1) * WEEKS // 366


def nearest_days(
    dates: pd.DatetimeIndex, count: int = NEIGHBOURS, periods: int = WEEKS
) -> NDArray[np.intp]:
    """For each of the year's periods, the positions of the nearest dates, whatever their year."""
    centre = (np.arange(periods)[:, None] + 0.5) * 366 / periods
    distance = np.abs(dates.day_of_year.to_numpy() - 0.5 - centre)
    return np.argsort(np.minimum(distance, 366 - distance), axis=1, kind="stable")[:, :count]
