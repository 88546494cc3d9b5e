"""Written times on a clock that skips an hour in spring and repeats one in autumn."""

from datetime import tzinfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.texts import folded
from memg_env.importer.time.clock import DAY_S, Seconds, as_seconds, as_times, first_moment
from memg_env.importer.time.slots import counted_through
from memg_env.importer.time.stamps import Stamps

Mask = NDArray[np.bool_]


def localise(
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
        faults = np.sum(skipped & ~is_blank(sheet, stamps, skipped))
        tries.append((faults + _irregularities(steady[~skipped], step_s), steady, skipped))
    return min(tries, key=lambda each: each[0])[1:]


def misfit(sheet: Sheet, stamps: Stamps, step_s: int, lag_s: int, zone: tzinfo) -> int:
    """How many rows speak against a zone. Blank ones at a change speak for it."""
    steady, skipped = localise(sheet, stamps, step_s, lag_s, zone)
    blank = is_blank(sheet, stamps, skipped)
    return int((skipped & ~blank).sum() - blank.sum()) + _irregularities(steady[~skipped], step_s)


def stray_rows(written: Seconds, steady: Seconds, skipped: Mask, step_s: int) -> NDArray[np.intp]:
    """The rows at a change that are stamped on the other clock, as in 01:45, 02:00, 03:15."""
    fills_a_hole = ~skipped[:-2] & ~skipped[2:] & (steady[2:] - steady[:-2] == 2 * step_s)
    is_misplaced = steady[1:-1] - steady[:-2] != step_s
    runs_on = np.diff(written) == step_s
    return 1 + np.flatnonzero(fills_a_hole & is_misplaced & (runs_on[:-1] | runs_on[1:]))


def is_blank(sheet: Sheet, stamps: Stamps, rows: Mask) -> Mask:
    """Those of the rows that lack most of the numbers which vary in the rows around them."""
    blank = np.zeros(len(rows), bool)
    if not rows.any():
        return blank
    frame = sheet.frame.loc[:, ~sheet.frame.columns.isin(stamps.columns)]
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


def _is_summer(sheet: Sheet, times: pd.DatetimeIndex, zone: tzinfo) -> Mask:
    """A repeated time is summer time when it first appears, and in exact copies of that row.

    If all its rows are alike, the two hours had equal values.
    """
    is_summer = ~times.duplicated()
    repeats = np.flatnonzero(~is_summer)
    twice = times[repeats][times[repeats].tz_localize(zone, "NaT", "shift_forward").isna()]
    for time, count in twice.value_counts().items():
        if count > 1:
            rows = np.flatnonzero(times == time)
            cells = sheet.frame.iloc[rows].astype(str).to_numpy()
            if not (is_copy := (cells == cells[0]).all(axis=1)).all():
                is_summer[rows] = is_copy
    return is_summer


def _irregularities(steady: Seconds, step_s: int) -> int:
    return int((np.diff(np.sort(steady)) != step_s).sum())
