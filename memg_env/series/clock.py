"""Time stamps, as elapsed time and as the wall clock shows them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from memg_env.errors import InputError


@dataclass(frozen=True)
class Clock:
    """Both indexes are naive. Steps are counted on `steady`; tariffs follow `wall`."""

    steady: pd.DatetimeIndex
    wall: pd.DatetimeIndex


def read_clock(
    stamps: Sequence[datetime], timezone: str | None, locate: Callable[[int], str]
) -> Clock:
    """Without a time zone, the wall clock is the time as written."""
    has_offset = np.array([stamp.tzinfo is not None for stamp in stamps])
    if has_offset.any() != has_offset.all():
        row = int((has_offset != has_offset[0]).argmax())
        raise InputError(f"{locate(row)}: give either every time a UTC offset, or none")
    if timezone is not None:
        stamps = _in_zone(stamps, timezone, locate)
    wall = pd.DatetimeIndex([stamp.replace(tzinfo=None) for stamp in stamps])
    steady = wall - pd.to_timedelta([stamp.utcoffset() or timedelta() for stamp in stamps])
    backwards = steady[1:] <= steady[:-1]
    if backwards.any():
        row = int(backwards.argmax()) + 1
        raise InputError(
            f"{locate(row)}: {wall[row]} does not come after {wall[row - 1]}. Sort the rows and "
            "remove repeats; for a clock change, set `timezone` or write UTC offsets"
        )
    return Clock(steady, wall)


def _in_zone(
    stamps: Sequence[datetime], timezone: str, locate: Callable[[int], str]
) -> list[datetime]:
    try:
        zone = ZoneInfo(timezone)
    except (KeyError, ValueError, OSError):
        raise InputError(f"timezone: {timezone!r} is not a name like 'Europe/Berlin'") from None
    if stamps[0].tzinfo is not None:
        return [stamp.astimezone(zone) for stamp in stamps]
    local: list[datetime] = []
    for row, stamp in enumerate(stamps):
        naive = datetime.combine(stamp.date(), stamp.time())
        moment = naive.replace(tzinfo=zone)
        if local and moment.timestamp() <= local[-1].timestamp():
            moment = moment.replace(fold=1)  # the second pass through the repeated autumn hour
        if datetime.fromtimestamp(moment.timestamp(), zone).replace(tzinfo=None) != naive:
            raise InputError(f"{locate(row)}: the clocks in {timezone} skipped {naive}")
        local.append(moment)
    return local
