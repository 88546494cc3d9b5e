"""When day-ahead prices and forecasts become known."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Issue(NamedTuple):
    """At `minute` of the wall clock, the 24 hours from the next `day_start_minute` are issued."""

    minute: int
    day_start_minute: int = 0


def issued_until(wall_clock: NDArray[np.datetime64], issue: Issue) -> NDArray[np.intp]:
    """[episode, step]: the first step for which nothing is issued yet.

    A clock that is set back withdraws nothing.
    """
    latest = np.maximum.accumulate(wall_clock, axis=1) - np.timedelta64(issue.day_start_minute, "m")
    minute = (issue.minute - issue.day_start_minute) % (24 * 60)
    last_issue = (latest - np.timedelta64(minute, "m")).astype("datetime64[D]")
    last_date = last_issue + np.timedelta64(1, "D")
    dates = latest.astype("datetime64[D]")
    until = [np.searchsorted(*pair, side="right") for pair in zip(dates, last_date, strict=True)]
    return np.array(until, np.intp).reshape(wall_clock.shape)
