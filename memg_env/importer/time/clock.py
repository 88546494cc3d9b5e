"""Seconds since 1970, and the clocks of time zones."""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.utils.errors import InputError

Seconds = NDArray[np.int64]
HOUR_S, DAY_S = 3600, 86400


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


def usual_step_s(seconds: Seconds) -> int:
    jumps, counts = np.unique(np.diff(np.unique(seconds)), return_counts=True)
    return int(jumps[counts.argmax()]) if len(jumps) else 3600


def look_like_ends(wall: Seconds) -> bool:
    """Whether the stamps run from one step after midnight to midnight."""
    return bool(wall.min() % DAY_S == usual_step_s(wall) and not wall.max() % DAY_S)


def as_seconds(times: pd.Series | pd.DatetimeIndex) -> Seconds:
    """Times with a zone are counted in UTC."""
    index = pd.DatetimeIndex(times)
    naive = index if index.tz is None else index.tz_convert(None)
    return naive.round("s").to_numpy("datetime64[s]").astype(np.int64)


def first_moment(wall: Seconds, zone: tzinfo) -> Seconds:
    """When the zone's clocks first showed these times, or jumped over them."""
    is_summer = np.ones(len(wall), bool)
    return as_seconds(as_times(wall).tz_localize(zone, is_summer, "shift_forward"))


def standard_offset_s(zone: tzinfo, moment: int) -> int:
    seasons = moment + 91 * DAY_S * np.arange(4)
    return int((wall_clock(seasons, zone) - seasons).min())


def seasonal_offsets_s(zone: str) -> list[float]:
    """From UTC, in January and in July."""
    offsets = (find_zone(zone).utcoffset(datetime(2024, month, 1)) for month in (1, 7))
    return [offset.total_seconds() for offset in offsets if offset is not None]


def offset_name(offset_s: int) -> str:
    """Such as UTC+5:30, as `find_zone` reads it."""
    hours, minutes = divmod(abs(offset_s) // 60, 60)
    shift = f"{'-' if offset_s < 0 else '+'}{hours}" + f":{minutes:02}" * bool(minutes)
    return "UTC" + shift * bool(offset_s)


def iso_texts(wall: Seconds, offsets: Seconds | None) -> list[str]:
    """Such as 2024-06-18T13:00:00+02:00."""
    texts: list[str] = np.datetime_as_string(wall.astype("datetime64[s]")).tolist()
    if offsets is None:
        return texts
    suffix = {
        s: f"{'-' if s < 0 else '+'}{abs(s) // HOUR_S:02}:{abs(s) // 60 % 60:02}"
        for s in set(offsets.tolist())
    }
    return [text + suffix[s] for text, s in zip(texts, offsets.tolist(), strict=True)]
