"""A table whose short gaps are filled, each from its own split, and counted."""

from datetime import datetime
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import HOUR_S, as_times, find_zone, wall_clock
from memg_env.data.splits import SPLITS
from memg_env.data.table import SeriesTable, TimedRows
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_ROWS, InputError, check_limit

LINE_HOURS = 2  # a longer gap has a daily shape, which a straight line would miss
# Days from a gap to where its values come from, the best first. Loads follow the weekday.
DONOR_DAYS = [sign * days for days in (7, 14, *range(1, 367)) for sign in (-1, 1)]


class FilledTable(SeriesTable):
    """Missing rows are added at once. Values are filled when read, after `assign`."""

    def __init__(
        self, rows: TimedRows, timezone: str | None, step_minutes: int, longest_hours: float
    ) -> None:
        self._step_s, self._longest_hours = 60 * step_minutes, longest_hours
        self._longest_steps = int(longest_hours * 60 / step_minutes + 1e-9)
        completed, self._is_added = _with_missing_rows(
            rows, timezone, self._step_s, self._longest_steps
        )
        super().__init__(completed, timezone)
        self._split = np.full(len(self._is_added), -1)  # -1 outside the complete days
        self._split_names: tuple[str, ...] = ()

    def assign(self, rows_of_splits: dict[str, NDArray[np.intp]]) -> None:
        """Say which rows belong together. The first split may lend values to the others."""
        self._split_names = tuple(rows_of_splits)
        for index, rows in enumerate(rows_of_splits.values()):
            self._split[rows] = index

    def _read(self, column: str) -> Floats:
        values = np.where(self._is_added, np.nan, super()._read(column))
        filled = values.copy()
        is_missing = np.isnan(values) & (self._split >= 0)
        gaps = runs_of(is_missing)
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
        self.cells.note(
            f"filled {counts.sum():,} of {(self._split >= 0).sum():,} values of {column!r}"
            + (f" ({', '.join(parts)})" if len(self._split_names) > 1 else "")
            + f"; the longest gap is {longest_steps * self._step_s / 3600:g} h"
        )

    def _place(self, row: int, column: str) -> str:
        return f"{self.locate(row)} ({self.wall_clock[row]:%Y-%m-%d %H:%M}): column {column!r}"


def runs_of(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """[run, 2]: where each run of True begins, and the position after its end."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _with_missing_rows(
    rows: TimedRows, timezone: str | None, step_s: int, longest_steps: int
) -> tuple[TimedRows, NDArray[np.bool_]]:
    """Each short gap gets copies of the row before it. Also returns which rows are such copies."""
    jumps, rest = np.divmod(np.diff(rows.steady), step_s)
    # A series on other steps is not one with gaps: it is refused when it is cut into days.
    is_short = (rest == 0) & (jumps <= longest_steps + 1) & (rows.step_s == step_s)
    copies = np.append(np.where(is_short, jumps, 1), 1)
    check_limit(f"{rows.cells.source}: rows, once filled", copies.sum(), MAX_ROWS)
    if not rows.has_zone:
        _refuse_clock_changes(rows, np.flatnonzero((copies - 1) * step_s == HOUR_S))
    original = np.repeat(np.arange(len(copies)), copies)
    later_s = (np.arange(len(original)) - (np.cumsum(copies) - copies)[original]) * step_s
    steady = rows.steady[original] + later_s
    wall = wall_clock(steady, find_zone(timezone)) if timezone else rows.wall[original] + later_s
    is_added = later_s > 0
    if is_added.any():
        rows.cells.note(f"added {is_added.sum():,} missing row(s) in {(copies > 1).sum():,} gap(s)")
    return rows._replace(cells=rows.cells.rows(original), steady=steady, wall=wall), is_added


def _refuse_clock_changes(rows: TimedRows, rows_before: NDArray[np.intp]) -> None:
    """A missing hour that some zone's clocks skipped is most likely no gap."""
    hours = as_times(rows.wall[rows_before] + rows.step_s)
    at_night = (hours.minute == 0) & ((hours.hour <= 3) | (hours.hour == 23))
    zones = [ZoneInfo(name) for name in available_timezones()] if at_night.any() else []
    for row, hour in zip(rows_before[at_night], hours[at_night].to_pydatetime(), strict=True):
        if any(_is_skipped(hour, zone) for zone in zones):
            raise InputError(
                f"{rows.cells.locate(row + 1)}: the hour from {hour:%Y-%m-%d %H:%M} is "
                "missing, and some clocks went forward just then; set `timezone`, such as "
                "'Europe/Berlin', or 'UTC' if this clock never changes"
            )


def _is_skipped(time: datetime, zone: ZoneInfo) -> bool:
    before, after = (time.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    return before > after
