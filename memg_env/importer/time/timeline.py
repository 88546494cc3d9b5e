"""From stamps as written to interval starts in elapsed time."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from memg_env.importer.table.kinds import flags_for_one_kind
from memg_env.importer.table.sheet import Sheet
from memg_env.importer.time.changes import is_blank, localise, stray_rows
from memg_env.importer.time.clock import (
    DAY_S,
    HOUR_S,
    Seconds,
    as_times,
    find_zone,
    first_moment,
    offset_name,
    standard_offset_s,
    usual_step_s,
    wall_clock,
)
from memg_env.importer.time.stamps import Side, Stamps
from memg_env.utils.errors import InputError

__all__ = ["Timeline", "as_times", "build_timeline", "find_zone", "refuse_duplicates", "wall_clock"]


class SkippedTimeError(InputError):
    """A row has a time that its zone's clocks skipped, but those of `fixed_zone` did not."""

    def __init__(self, message: str, fixed_zone: str = "") -> None:
        super().__init__(message)
        self.fixed_zone = fixed_zone


@dataclass(frozen=True)
class Timeline:
    """The sheet's rows in order of time. Without a zone, both clocks are the written one."""

    sheet: Sheet
    steady: Seconds
    wall: Seconds
    step_s: int  # the usual interval
    zone: tzinfo | None = None  # whose clock the rows follow, where that is known
    has_own_zone: bool = False  # the file or the series names one, so the site's moves no stamp

    def rows(self, chosen: Any) -> "Timeline":
        sheet = self.sheet.rows(chosen)
        return replace(self, sheet=sheet, steady=self.steady[chosen], wall=self.wall[chosen])

    @cached_property
    def is_irregular(self) -> bool:
        """Whether its rows keep to no step, as when a logger writes on each change."""
        jumps = np.diff(self.steady)
        is_off = jumps % min(self.step_s, HOUR_S) != 0
        if self.step_s < 5:  # so short a step fits any times
            is_off = jumps != self.step_s
        return bool(is_off.sum() >= max(10, len(jumps) / 10) and np.gcd.reduce(jumps) < 300)

    def step_minutes(self) -> int:
        """The longest divisor of 60 that is as fine as its rows; 60 if they keep no pace."""
        step_s = float(self.step_s)
        if self.is_irregular:
            low, step_s, high = np.quantile(np.diff(self.steady), [0.1, 0.5, 0.9])
            step_s = step_s if high < 1.5 * low else HOUR_S
        return max((m for m in range(1, 61) if not 60 % m and 60 * m < 1.05 * step_s), default=1)

    def edges(self) -> Seconds:
        """Where each interval from the first to the last begins, and where the last ends.

        Days and blocks of several hours are longer or shorter when the clocks change.
        """
        first, step_s = self.steady[0], self.step_s
        places = (self.steady - first + step_s // 2) // step_s
        nominal = step_s * np.arange(places[-1] + 2)
        if step_s <= HOUR_S:
            return np.asarray(first + nominal)
        if self.zone is not None:
            local = first_moment(wall_clock(self.steady[:1], self.zone) + nominal, self.zone)
            if (local[places] == self.steady).all():
                return local
        shifts = self.steady - first - nominal[places]
        shifts[(np.abs(shifts) != HOUR_S) | (step_s < DAY_S)] = 0
        latest = np.searchsorted(places, np.arange(len(nominal)), "right") - 1
        return np.asarray(first + nominal + shifts[latest])


def step_of(stamps: Stamps) -> int:
    step_s = usual_step_s(stamps.written - (0 if stamps.offsets is None else stamps.offsets))
    return DAY_S if abs(step_s - DAY_S) == HOUR_S else step_s


def build_timeline(
    sheet: Sheet, stamps: Stamps, zone_name: str | None, side: Side | None
) -> Timeline:
    """A file's own offsets or zone place its stamps; `zone_name` then only sets the wall clock."""
    if np.sign(np.diff(stamps.written)).sum() < 0:
        sheet.note("it is sorted newest first")
        sheet, stamps = sheet.rows(slice(None, None, -1)), stamps.rows(slice(None, None, -1))
    written, step_s = stamps.written, step_of(stamps)
    lag_s = step_s if (side or stamps.side) == "end" else 0
    if lag_s:
        sheet.note("each stamp marks the end of its interval")
    site = find_zone(zone_name) if zone_name else None
    zone = find_zone(stamps.zone) if stamps.zone else site
    if stamps.is_standard_time and stamps.zone is None and zone is not None:
        sheet.note("it is taken to be in standard time all year")
        zone = find_zone(offset_name(standard_offset_s(zone, written[0])))
    skipped = np.zeros(len(written), bool)
    if stamps.offsets is not None:
        zone, steady = None, written - stamps.offsets - lag_s
        if lag_s >= DAY_S:  # a day begins on the clock on which the one before ended
            steady[1:] += np.where(np.diff(written) == lag_s, np.diff(stamps.offsets), 0)
    elif zone is None and stamps.days is None:
        steady = written - lag_s
    else:
        steady, skipped = localise(sheet, stamps, step_s, lag_s, zone or UTC)
        for row in stray_rows(written, steady, skipped, step_s):
            sheet.note(f"{as_times(written)[row]} is stamped on the wrong side of a clock change")
            steady[row], skipped[row] = steady[row - 1] + step_s, False
    if skipped.any():
        _refuse_skipped(sheet, stamps, skipped, zone or UTC, step_s)
        sheet.note(f"left out {skipped.sum()} blank row(s) for the time that the clocks skip")
        sheet, written, steady = sheet.rows(~skipped), written[~skipped], steady[~skipped]
    wall = wall_clock(steady, shown) if (shown := site or zone) else written - lag_s
    if site is not None and step_s >= DAY_S and not (wall % DAY_S).any():
        zone = site
    if (np.diff(steady) < 0).any():
        sheet.note("its rows were put in order of time")
    return Timeline(sheet, steady, wall, step_s, zone).rows(np.argsort(steady, kind="stable"))


def _refuse_skipped(
    sheet: Sheet, stamps: Stamps, skipped: NDArray[np.bool_], zone: tzinfo, step_s: int
) -> None:
    if (filled := skipped & ~is_blank(sheet, stamps, skipped)).any():
        row = int(filled.argmax())
        fixed = offset_name(standard_offset_s(zone, stamps.written[row]))
        cause = f"{sheet.locate(row)}: the clocks in {zone} skipped {as_times(stamps.written)[row]}"
        if skipped.sum() * step_s < HOUR_S and stamps.written[skipped].max() < stamps.written.max():
            raise InputError(f"{cause}, and so does the file but for this row; correct it")
        raise SkippedTimeError(
            f"{cause}; "
            f"if the file ignores daylight saving, give a fixed offset such as {fixed} as its zone",
            fixed,
        )


def refuse_duplicates(timeline: Timeline, has_zone: bool) -> None:
    if not (repeats := np.diff(timeline.steady) == 0).any():
        return
    row, sheet = int(repeats.argmax()) + 1, timeline.sheet
    remedy = "remove one" if has_zone else "remove one, or give the time zone if the clocks changed"
    zone = timeline.zone or UTC  # in its repeated hour, mixed kinds of row cannot be placed yet
    is_placed = as_times(wall_clock(timeline.steady, zone)).tz_localize(zone, "NaT").notna()
    if flags := flags_for_one_kind(sheet.frame, timeline.steady, row - 1, np.asarray(is_placed)):
        remedy = f"choose one kind of row with memg import {flags}"
    raise InputError(
        f"{sheet.locate(row)}: {as_times(timeline.wall)[row]} is a duplicate; {remedy}"
    )
