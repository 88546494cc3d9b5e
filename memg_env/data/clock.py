"""Times as seconds since 1970, and the clocks of time zones.

The steady clock counts elapsed time, and is UTC where the zone is known. The wall clock is what a
clock on the site shows, so it skips and repeats an hour under daylight saving.
"""

import re
from datetime import timedelta, timezone, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.utils.errors import InputError

Seconds = NDArray[np.int64]
HOUR_S, DAY_S = 3600, 86400
# The words that announce a time zone, in a header or a title.
SAYS_ZONE = re.compile(r"time ?zone|\btz\b|zeitzone|tijdzone|tidszon|fuseau|horari|(utc|gmt) ?off")


class WrittenTimes(NamedTuple):
    """Times on the clock that a table uses, and their UTC offsets if it gives them."""

    written: Seconds
    offsets: Seconds | None


def find_zone(name: str) -> tzinfo:
    if fixed := re.fullmatch(r"(?:UTC)?([-+])([01]?\d)(?::([0-5]\d))?", name):
        return timezone(
            int(f"{fixed[1]}1") * timedelta(hours=int(fixed[2]), minutes=int(fixed[3] or 0))
        )
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"timezone: {name!r} is not like 'Europe/Berlin', 'UTC' or 'UTC-7'"
        ) from None


def as_times(seconds: Seconds) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(seconds.astype("datetime64[s]"))


def wall_clock(steady: Seconds, zone: tzinfo) -> Seconds:
    local = as_times(steady).tz_localize("UTC").tz_convert(zone).tz_localize(None)
    return local.to_numpy("datetime64[s]").astype(np.int64)


def modal_step_s(seconds: Seconds) -> int:
    """The most frequent interval between the times. A single time counts as an hour."""
    jumps, counts = np.unique(np.diff(np.unique(seconds)), return_counts=True)
    return int(jumps[counts.argmax()]) if len(jumps) else 3600


def look_like_ends(wall: Seconds) -> bool:
    """Whether the stamps run from one step after midnight to midnight."""
    return bool(wall.min() % DAY_S == modal_step_s(wall) and not wall.max() % DAY_S)


def as_seconds(times: pd.Series | pd.DatetimeIndex) -> Seconds:
    """Times with a zone are counted in UTC."""
    index = pd.DatetimeIndex(times)
    naive = index if index.tz is None else index.tz_convert(None)
    return naive.round("s").to_numpy("datetime64[s]").astype(np.int64)


def as_written(times: pd.Series) -> WrittenTimes:
    """Of a column whose type is a time."""
    written = as_seconds(times.dt.tz_localize(None))
    return WrittenTimes(written, None if times.dt.tz is None else written - as_seconds(times))


def first_moment(wall: Seconds, zone: tzinfo) -> Seconds:
    """When the zone's clocks first showed these times, or jumped over them."""
    is_summer = np.ones(len(wall), bool)
    return as_seconds(as_times(wall).tz_localize(zone, is_summer, "shift_forward"))


def is_repeated(wall: pd.DatetimeIndex, zone: tzinfo) -> NDArray[np.bool_]:
    """Which of the times the zone's clocks show twice, when they go back."""
    return np.asarray(wall.tz_localize(zone, "NaT", "shift_forward").isna())


def standard_offset_s(zone: tzinfo, moment: int) -> int:
    seasons = moment + 91 * DAY_S * np.arange(4)
    return int((wall_clock(seasons, zone) - seasons).min())


def offset_name(offset_s: int) -> str:
    """Such as UTC+5:30, as `find_zone` reads it."""
    hours, minutes = divmod(abs(offset_s) // 60, 60)
    shift = f"{'-' if offset_s < 0 else '+'}{hours}" + f":{minutes:02}" * bool(minutes)
    return "UTC" + shift * bool(offset_s)


def clock_text(seconds: int) -> str:
    """Such as 06:30."""
    return f"{seconds // HOUR_S:02}:{seconds // 60 % 60:02}"


def iso_texts(wall: Seconds, offsets: Seconds | None) -> list[str]:
    """Such as 2024-06-18T13:00:00+02:00."""
    texts: list[str] = np.datetime_as_string(wall.astype("datetime64[s]")).tolist()
    if offsets is None:
        return texts
    suffix = {s: ("-" if s < 0 else "+") + clock_text(abs(s)) for s in set(offsets.tolist())}
    return [text + suffix[s] for text, s in zip(texts, offsets.tolist(), strict=True)]
