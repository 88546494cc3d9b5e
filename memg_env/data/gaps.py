"""A table whose short gaps are filled, each from its own split, and counted."""

from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.splits import SPLITS
from memg_env.data.table import SeriesTable
from memg_env.importer.table.sheet import Sheet
from memg_env.importer.time.stamps import Stamps
from memg_env.importer.time.timeline import Timeline, as_times, find_zone, wall_clock
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_ROWS, InputError, check_limit

LINE_HOURS = 2  # a longer gap has a daily shape, which a straight line would miss
# Days from a gap to where its values come from, the best first. Loads follow the weekday.
DONOR_DAYS = [sign * days for days in (7, 14, *range(1, 367)) for sign in (-1, 1)]


class FilledTable(SeriesTable):
    """Missing rows are added at once. Values are filled when read, after `assign`."""

    def __init__(
        self,
        sheet: Sheet,
        timezone: str | None,
        step_minutes: int,
        longest_hours: float,
        stamps: Stamps | None,
    ) -> None:
        self._zone = find_zone(timezone) if timezone else None
        self._step_s, self._longest_hours = 60 * step_minutes, longest_hours
        self._longest_steps = int(longest_hours * 60 / step_minutes + 1e-9)
        super().__init__(sheet, timezone, stamps)
        self._split = np.full(len(self._is_added), -1)  # -1 outside the complete days
        self._split_names: tuple[str, ...] = ()

    def assign(self, rows_of_splits: dict[str, NDArray[np.intp]]) -> None:
        """Say which rows belong together. The first split may lend values to the others."""
        self._split_names = tuple(rows_of_splits)
        for index, rows in enumerate(rows_of_splits.values()):
            self._split[rows] = index

    def _completed(self, timeline: Timeline, has_zone: bool) -> Timeline:
        jumps, rest = np.divmod(np.diff(timeline.steady), self._step_s)
        # A series on other steps is not one with gaps: it is refused when it is cut into days.
        is_short = (rest == 0) & (jumps <= self._longest_steps + 1)
        copies = np.append(np.where(is_short & (timeline.step_s == self._step_s), jumps, 1), 1)
        check_limit(f"{timeline.sheet.source}: rows, once filled", copies.sum(), MAX_ROWS)
        if not has_zone:
            _refuse_clock_changes(timeline, np.flatnonzero((copies - 1) * self._step_s == 3600))
        row = np.repeat(np.arange(len(copies)), copies)
        later_s = (np.arange(len(row)) - (np.cumsum(copies) - copies)[row]) * self._step_s
        steady = timeline.steady[row] + later_s
        wall = wall_clock(steady, self._zone) if self._zone else timeline.wall[row] + later_s
        self._is_added = later_s > 0
        if added := self._is_added.sum():
            timeline.sheet.note(f"added {added:,} missing row(s) in {(copies > 1).sum():,} gap(s)")
        return Timeline(timeline.sheet.rows(row), steady, wall, timeline.step_s)

    def _read(self, column: str) -> Floats:
        values = np.where(self._is_added, np.nan, super()._read(column))
        filled = values.copy()
        is_missing = np.isnan(values) & (self._split >= 0)
        edges = np.flatnonzero(np.diff(is_missing, prepend=False, append=False))
        gaps = edges.reshape(-1, 2)
        for first, end in gaps:
            if end - first > self._longest_steps:
                raise InputError(
                    f"{self._place(first, column)} lacks {(end - first) * self._step_s / 3600:g} "
                    f"hours of values, and fill_gaps_hours is {self._longest_hours:g}; raise it, "
                    "or delete those rows and set skip_incomplete_days = true"
                )
            if self._suits_a_line(values, first, end):
                ends = values[first - 1], values[end]
                filled[first - 1 : end + 1] = np.linspace(*ends, end - first + 2)
        self._copy_other_days(values, filled, np.flatnonzero(np.isnan(filled) & is_missing), column)
        if len(gaps):
            self._count(column, is_missing, int(np.diff(gaps).max()))
        return np.array(pd.Series(filled).ffill().bfill(), float)  # for rows that no episode uses

    def _suits_a_line(self, values: Floats, first: int, end: int) -> bool:
        if first == 0 or end == len(values) or (end - first) * self._step_s > LINE_HOURS * 3600:
            return False
        span_s = (self.steady_clock[end] - self.steady_clock[first - 1]).total_seconds()
        is_one_split = np.ptp(self._split[first - 1 : end + 1]) == 0
        return bool(is_one_split and span_s == (end - first + 1) * self._step_s)

    def _copy_other_days(
        self, values: Floats, filled: Floats, rows: NDArray[np.intp], column: str
    ) -> None:
        """Only measured values are copied, and no held-out one reaches a training day."""
        for from_training in (False, True):
            for days in DONOR_DAYS:
                if not len(rows):
                    return
                donors = self.steady_clock.get_indexer(
                    self.steady_clock[rows] + pd.Timedelta(days=days)
                )
                fits = (donors >= 0) & ~np.isnan(values[donors])
                fits &= self._split[donors] == (0 if from_training else self._split[rows])
                filled[rows[fits]] = values[donors[fits]]
                rows = rows[~fits]
        if len(rows):
            raise InputError(
                f"{self._place(rows[0], column)} cannot be filled, since no other day of its "
                "split has a value at that time; fill it in, or use memg import --fill"
            )

    def _count(self, column: str, is_filled: NDArray[np.bool_], longest_steps: int) -> None:
        counts = np.bincount(self._split[is_filled], minlength=len(SPLITS))
        parts = [f"{n:,} {name}" for name, n in zip(self._split_names, counts, strict=False) if n]
        self._sheet.note(
            f"filled {counts.sum():,} of {(self._split >= 0).sum():,} values of {column!r}"
            + (f" ({', '.join(parts)})" if len(self._split_names) > 1 else "")
            + f"; the longest gap is {longest_steps * self._step_s / 3600:g} h"
        )

    def _place(self, row: int, column: str) -> str:
        return f"{self.locate(row)} ({self.wall_clock[row]:%Y-%m-%d %H:%M}): column {column!r}"


def _refuse_clock_changes(timeline: Timeline, rows_before: NDArray[np.intp]) -> None:
    """A missing hour that some zone's clocks skipped is most likely no gap."""
    hours = as_times(timeline.wall[rows_before] + timeline.step_s)
    at_night = (hours.minute == 0) & ((hours.hour <= 3) | (hours.hour == 23))
    zones = [ZoneInfo(name) for name in available_timezones()] if at_night.any() else []
    for row, hour in zip(rows_before[at_night], hours[at_night].to_pydatetime(), strict=True):
        if any(_is_skipped(hour, zone) for zone in zones):
            raise InputError(
                f"{timeline.sheet.locate(row + 1)}: the hour from {hour:%Y-%m-%d %H:%M} is "
                "missing, and some clocks went forward just then; set `timezone`, such as "
                "'Europe/Berlin', or 'UTC' if this clock never changes"
            )


def _is_skipped(time: datetime, zone: ZoneInfo) -> bool:
    before, after = (time.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    return before > after
