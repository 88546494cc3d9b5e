"""When a day-ahead forecast becomes known."""

import numpy as np
from numpy.typing import NDArray


def issued_until(wall_clock: NDArray[np.datetime64], minute: int) -> NDArray[np.intp]:
    """[episode, step]: the first step for which no forecast is out yet.

    A date's forecast is issued at `minute` of the date before. A clock that is set back does not
    withdraw it.
    """
    latest = np.maximum.accumulate(wall_clock, axis=1)
    last_issue = (latest - np.timedelta64(minute, "m")).astype("datetime64[D]")
    last_date = last_issue + np.timedelta64(1, "D")
    dates = latest.astype("datetime64[D]")
    until = [np.searchsorted(*pair, side="right") for pair in zip(dates, last_date, strict=True)]
    return np.array(until, np.intp).reshape(wall_clock.shape)
