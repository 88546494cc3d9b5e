"""From stamps as written to interval starts in elapsed time."""

import re
from dataclasses import dataclass
from datetime import timedelta, timezone, tzinfo
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from memg_env.errors import InputError
from memg_env.reading.table.sheet import Sheet
from memg_env.reading.time.stamps import Seconds, Stamps

Side = Literal["start", "end"]


@dataclass(frozen=True)
class Timeline:
    """The sheet's rows in order of time. Without a zone, both clocks are the written one."""

    sheet: Sheet
    steady: Seconds
    wall: Seconds
    step_s: int  # the usual interval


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


def build_timeline(
    sheet: Sheet, stamps: Stamps, zone_name: str | None, side: Side | None
) -> Timeline:
    """A file's own offsets or zone place its stamps; `zone_name` then only sets the wall clock."""
    written, offsets = stamps.written, stamps.offsets
    if np.sign(np.diff(written)).sum() < 0:
        sheet.note("it is sorted newest first")
        sheet, written = sheet.rows(slice(None, None, -1)), written[::-1]
        offsets = None if offsets is None else offsets[::-1]
    step_s = usual_step_s(written if offsets is None else written - offsets)
    lag_s = step_s if (side or stamps.side) == "end" else 0
    if lag_s:
        sheet.note("each stamp marks the end of its interval")
    zone = find_zone(name) if (name := stamps.zone or zone_name) else None
    if offsets is not None:
        steady = written - offsets - lag_s
    elif zone is None:
        steady = written - lag_s
    elif stamps.is_standard_time and stamps.zone is None:
        seasons = written[0] + np.array([0, 182 * 86400])
        steady = written - (wall_clock(seasons, zone) - seasons).min() - lag_s
    else:
        steady = _localise(sheet, written, lag_s, zone)
    wall = wall_clock(steady, find_zone(zone_name)) if zone_name else written - lag_s
    order = np.argsort(steady, kind="stable")
    if (np.diff(steady) < 0).any():
        sheet.note("its rows were put in order of time")
    return Timeline(sheet.rows(order), steady[order], wall[order], step_s)


def _localise(sheet: Sheet, written: Seconds, lag_s: int, zone: tzinfo) -> Seconds:
    """A time that the autumn change repeats is summer time when it first appears.

    At a change, an end stamp may be on the new clock or still on the old one; both are tried.
    """
    tries = []
    for before_s in dict.fromkeys((0, lag_s)):
        times = as_times(written - before_s)
        local = times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="NaT")
        steady = local.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)
        tries.append((np.sum(local.isna() | local.duplicated()), before_s, local.isna(), steady))
    _, before_s, skipped, steady = min(tries, key=lambda each: each[0])
    if skipped.any():
        row = int(skipped.argmax())
        raise InputError(
            f"{sheet.locate(row)}: the clocks in {zone} skipped {as_times(written)[row]}; "
            "if the file ignores daylight saving, give a fixed offset such as UTC+1 as its zone"
        )
    return steady + before_s - lag_s


def refuse_duplicates(timeline: Timeline, has_zone: bool) -> None:
    if not (repeats := np.diff(timeline.steady) == 0).any():
        return
    row, sheet = int(repeats.argmax()) + 1, timeline.sheet
    remedy = "remove one" if has_zone else "remove one, or give the time zone if the clocks changed"
    for name, one, other in zip(
        sheet.frame.columns, sheet.frame.iloc[row - 1], sheet.frame.iloc[row], strict=True
    ):
        if one != other and str(one)[:1].isalpha():
            remedy = f"choose one kind of row with memg import --where '{name}={one}'"
            break
    raise InputError(
        f"{sheet.locate(row)}: {as_times(timeline.wall)[row]} is a duplicate; {remedy}"
    )
