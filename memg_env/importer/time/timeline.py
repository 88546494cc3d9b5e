"""From stamps as written to interval starts in elapsed time, through clock changes and repeats."""

from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import (
    DAY_S,
    HOUR_S,
    Seconds,
    as_seconds,
    as_times,
    find_zone,
    first_moment,
    is_repeated,
    modal_step_s,
    offset_name,
    standard_offset_s,
    wall_clock,
)
from memg_env.data.units import VOLUME, folded, parse_unit
from memg_env.importer.sheet import Sheet
from memg_env.importer.time.columns import counted_through
from memg_env.importer.time.stamps import Stamps
from memg_env.importer.time.zones import REGIONS
from memg_env.utils.errors import InputError
from memg_env.utils.text import shell_quote

Mask = NDArray[np.bool_]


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
    step_s: int  # the most frequent interval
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


def build_timeline(sheet: Sheet, stamps: Stamps, zone_name: str | None) -> Timeline:
    """A file's own offsets or zone place its stamps; `zone_name` then only sets the wall clock."""
    if np.sign(np.diff(stamps.written)).sum() < 0:
        sheet.note("it is sorted newest first")
        sheet, stamps = sheet.rows(slice(None, None, -1)), stamps.rows(slice(None, None, -1))
    written, step_s = stamps.written, step_of(stamps)
    lag_s = step_s if stamps.side == "end" else 0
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
        steady, skipped = _localize(sheet, stamps, step_s, lag_s, zone or UTC)
        for row in _stray_rows(written, steady, skipped, step_s):
            sheet.note(f"{as_times(written)[row]} is stamped on the wrong side of a clock change")
            steady[row], skipped[row] = steady[row - 1] + step_s, False
    if skipped.any():
        _refuse_skipped(sheet, stamps, skipped, zone or UTC, step_s)
        sheet.note(f"left out {skipped.sum()} blank row(s) for the time that the clocks skip")
        sheet, written, steady = sheet.rows(~skipped), written[~skipped], steady[~skipped]
    shown = site or zone
    wall = wall_clock(steady, shown) if shown else written - lag_s
    if site is not None and step_s >= DAY_S and not (wall % DAY_S).any():
        zone = site
    if (np.diff(steady) < 0).any():
        sheet.note("its rows were put in order of time")
    return Timeline(sheet, steady, wall, step_s, zone).rows(np.argsort(steady, kind="stable"))


def _localize(
    sheet: Sheet, stamps: Stamps, step_s: int, lag_s: int, zone: tzinfo
) -> tuple[Seconds, Mask]:
    """When each row starts, and which rows the clocks skipped.

    At a change, an end stamp may be on the new clock or still on the old one; both are tried.
    """
    written = stamps.written
    if step_s >= DAY_S:
        return first_moment(written - lag_s, zone), np.zeros(len(written), bool)
    is_counted, counted = np.zeros(len(written), bool), written
    if stamps.days is not None:
        ends_s = written - lag_s + step_s - stamps.days
        is_counted, counted = counted_through(sheet, stamps.days, ends_s, step_s, zone)
    tries = []
    for before_s in dict.fromkeys((0, lag_s)):
        times = as_times(written - before_s)
        local = times.tz_localize(zone, _is_summer(sheet, times, zone), "NaT")
        skipped = local.isna() & ~is_counted
        steady = np.where(is_counted, counted, as_seconds(local) + before_s - lag_s)
        faults = np.sum(skipped & ~_is_blank(sheet, stamps, skipped))
        tries.append((faults + _irregularities(steady[~skipped], step_s), steady, skipped))
    return min(tries, key=lambda each: each[0])[1:]


def _is_summer(sheet: Sheet, times: pd.DatetimeIndex, zone: tzinfo) -> Mask:
    """A repeated time is summer time when it first appears, and in exact copies of that row.

    If all its rows are alike, the two hours had equal values.
    """
    is_summer = ~times.duplicated()
    repeats = np.flatnonzero(~is_summer)
    twice = times[repeats][is_repeated(times[repeats], zone)]
    for time, count in twice.value_counts().items():
        if count > 1:
            rows = np.flatnonzero(times == time)
            cells = sheet.frame.iloc[rows].astype(str).to_numpy()
            if not (is_copy := (cells == cells[0]).all(axis=1)).all():
                is_summer[rows] = is_copy
    return is_summer


def _is_blank(sheet: Sheet, stamps: Stamps, rows: Mask) -> Mask:
    """Those of the rows that lack most of the numbers which vary in the rows around them."""
    blank = np.zeros(len(rows), bool)
    if not rows.any():
        return blank
    frame = sheet.all_but(stamps.columns)
    near = np.convolve(rows, np.ones(25), "full")[12:-12].astype(bool) & ~rows
    around = frame[near]
    is_numeric = _are_numbers(around).any(axis=0)
    varies = is_numeric & (around.nunique().to_numpy() > 1)
    if (telling := varies if varies.any() else is_numeric).any():
        blank[rows] = _are_numbers(frame[rows])[:, telling].mean(axis=1) <= 0.5
    return blank


def _are_numbers(frame: pd.DataFrame) -> Mask:
    def is_number(cell: object) -> bool:
        text = folded(cell).lstrip("-−+.,$€£¥ ")
        return text[:1].isdigit() and ":" not in text

    return np.vectorize(is_number, otypes=[bool])(frame.to_numpy(object))


def _irregularities(steady: Seconds, step_s: int) -> int:
    return int((np.diff(np.sort(steady)) != step_s).sum())


def _stray_rows(written: Seconds, steady: Seconds, skipped: Mask, step_s: int) -> NDArray[np.intp]:
    """The rows at a change that are stamped on the other clock, as in 01:45, 02:00, 03:15."""
    fills_a_hole = ~skipped[:-2] & ~skipped[2:] & (steady[2:] - steady[:-2] == 2 * step_s)
    is_misplaced = steady[1:-1] - steady[:-2] != step_s
    runs_on = np.diff(written) == step_s
    return 1 + np.flatnonzero(fills_a_hole & is_misplaced & (runs_on[:-1] | runs_on[1:]))


def _refuse_skipped(
    sheet: Sheet, stamps: Stamps, skipped: NDArray[np.bool_], zone: tzinfo, step_s: int
) -> None:
    if (filled := skipped & ~_is_blank(sheet, stamps, skipped)).any():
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


def step_of(stamps: Stamps) -> int:
    step_s = modal_step_s(stamps.written - (0 if stamps.offsets is None else stamps.offsets))
    return DAY_S if abs(step_s - DAY_S) == HOUR_S else step_s


def misfit(sheet: Sheet, stamps: Stamps, step_s: int, lag_s: int, zone: tzinfo) -> int:
    """How many rows speak against a zone. Blank ones at a change speak for it."""
    steady, skipped = _localize(sheet, stamps, step_s, lag_s, zone)
    blank = _is_blank(sheet, stamps, skipped)
    return int((skipped & ~blank).sum() - blank.sum()) + _irregularities(steady[~skipped], step_s)


def refuse_duplicates(timeline: Timeline, has_zone: bool) -> None:
    if not (repeats := np.diff(timeline.steady) == 0).any():
        return
    row, sheet = int(repeats.argmax()) + 1, timeline.sheet
    remedy = "remove one" if has_zone else "remove one, or give the time zone if the clocks changed"
    zone = timeline.zone or UTC  # in its repeated hour, mixed kinds of row cannot be placed yet
    is_placed = as_times(wall_clock(timeline.steady, zone)).tz_localize(zone, "NaT").notna()
    if flags := _flags_for_one_kind(sheet.frame, timeline.steady, row - 1, np.asarray(is_placed)):
        remedy = f"choose one kind of row with memg import {flags}"
    raise InputError(
        f"{sheet.locate(row)}: {as_times(timeline.wall)[row]} is a duplicate; {remedy}"
    )


def _flags_for_one_kind(
    frame: pd.DataFrame, times: NDArray[np.int64], row: int, is_placed: NDArray[np.bool_]
) -> str:
    """The --where flags that keep one of this row's twins, and no time twice; empty if none do."""
    kept = np.ones(len(frame), bool)
    flags: list[str] = []
    is_twin, all_times = times == times[row], len(np.unique(times))
    twins = [[str(cell) for cell in frame.iloc[twin]] for twin in np.flatnonzero(is_twin)[:20]]
    own = min(twins, key=_is_volume)  # of gas in m³ and in kWh, the latter can be read as it is
    for place in sorted(range(len(own)), key=lambda place: not own[place][:1].isalpha()):
        name, column = str(frame.columns[place]), frame.iloc[:, place]
        if not name or (column[kept & is_twin].map(str) == own[place]).all():
            continue
        same = kept & (column.map(str) == own[place]).to_numpy()
        # A number names a kind, such as a meter, only if it comes with nearly every time.
        is_constant = len(np.unique(times[same])) >= max(0.9 * all_times, 2)
        if own[place][:1].isalpha() or is_constant:
            kept, flags = same, [*flags, f"--where {shell_quote(f'{name}={own[place]}')}"]
    kept &= is_placed
    return " ".join(flags) if len(np.unique(times[kept])) == kept.sum() else ""


def _is_volume(cells: list[str]) -> bool:
    return any(unit and unit.becomes == VOLUME for unit in map(parse_unit, cells))


def without_repeats(timeline: Timeline, stamps: Stamps) -> Timeline:
    """Leaves out each row that equals the one before, in its time and in all other cells."""
    rows = np.flatnonzero(np.diff(timeline.steady) == 0) + 1
    frame = timeline.sheet.all_but(stamps.columns)
    one, other = (frame.iloc[each].astype(str).to_numpy() for each in (rows - 1, rows))
    rows = rows[(one == other).all(axis=1)]
    if not len(rows):
        return timeline
    if timeline.zone is not None and stamps.zone is None and timeline.step_s <= HOUR_S:
        _refuse_autumn_hour(timeline, rows, timeline.zone)
    timeline.sheet.note(f"left out {len(rows):,} row(s) that repeat others exactly")
    return timeline.rows(np.delete(np.arange(len(timeline.steady)), rows))


def _refuse_autumn_hour(timeline: Timeline, rows: NDArray[np.intp], zone: tzinfo) -> None:
    """If the only repeated rows are an hour that some clocks repeat, the zone is wrong."""
    written = wall_clock(timeline.steady[rows], zone)
    if len(np.unique(written)) < len(written) or len(written) * timeline.step_s % HOUR_S:
        return
    times = as_times(written)
    if is_repeated(times, zone).any():
        return
    for other in (region.zone for region in REGIONS if region.zone):
        if is_repeated(times, find_zone(other)).all():
            raise InputError(
                f"{timeline.sheet.locate(int(rows[0]))}: {times[0]} is a duplicate, and some "
                f"clocks went back just then; remove one, or give their zone: --timezone {other}"
            )
