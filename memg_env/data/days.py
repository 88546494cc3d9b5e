"""Cutting a table into blocks of 24 hours, and a column into daily profiles."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.table import SeriesTable
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


@dataclass(frozen=True)
class Days:
    """The complete days of a table."""

    rows: NDArray[np.intp]  # [day, step]: where each step stands in the table
    number: NDArray[np.intp]  # days since the first one; a jump marks missing days
    incomplete: int  # days that have some rows but not all


@dataclass(frozen=True)
class DailyProfiles:
    days: Floats  # [day, step]
    weights: Floats | None
    step_minutes: int
    start_minute: int  # of the first day, on the wall clock
    incomplete_days: int


def cut_days(
    table: SeriesTable,
    step_minutes: int,
    *,
    allow_gaps: bool,
    from_midnight: bool = False,
    to_the_end: bool = False,
) -> Days:
    """Consecutive blocks of 24 hours of elapsed time, counted from the first row or midnight.

    With `to_the_end`, a last block that is short only because the clocks went forward counts too.
    Its last row then stands for those that it lacks.
    """
    steady, wall = table.steady_clock, table.wall_clock
    first_row = int((_minutes(table) < step_minutes).argmax()) if from_midnight else 0
    steps = ((steady - steady[first_row]) / pd.Timedelta(minutes=step_minutes)).to_numpy()
    jumps = np.diff(steps)
    wrong = jumps % 1 != 0 if allow_gaps and (jumps == 1).any() else jumps != 1
    if wrong.any():
        row = int(wrong.argmax()) + 1
        remedy = "set step_minutes to the series' interval, or resample it with `memg import`"
        if jumps[row - 1] % 1 == 0 and (jumps == 1).any():
            hours = np.ceil((jumps.max() - 1) * step_minutes / 60)
            remedy = (
                "fill the gap, set `timezone` if the clocks changed, "
                f"set fill_gaps_hours = {hours:.0f} to fill every gap, "
                "or set skip_incomplete_days = true"
            )
        raise InputError(
            f"{table.locate(row)}: {wall[row]} comes {jumps[row - 1] * step_minutes:g} minutes "
            f"after the row before, not {step_minutes}; {remedy}"
        )
    day_steps = 24 * 60 // step_minutes
    number, start, count = np.unique(steps // day_steps, return_index=True, return_counts=True)
    complete = count == day_steps
    is_day_end = _steps_to_day_end(table, step_minutes, _minutes(table)[first_row]) == 0
    if to_the_end and count[-1] > day_steps // 2 and is_day_end[-1]:
        complete[-1] = steps[-1] % day_steps + 1 == count[-1]
    if not complete.any():
        raise InputError(
            f"{table.source}: no complete day; one takes {day_steps} rows of {step_minutes} minutes"
        )
    rows = (start[complete, None] + np.arange(day_steps)).clip(max=len(steps) - 1)
    return Days(rows, number[complete].astype(np.intp), int((~complete).sum()))


def day_edges(table: SeriesTable, days: Days, at_midnight: bool) -> NDArray[np.intp]:
    """[day, 2]: the first row of a run that begins with the day, and the end of one that ends so.

    Once the clocks have changed, blocks of 24 hours no longer begin at midnight, as a bill does.
    Where the table has the rows, `at_midnight` moves each edge there. The table's last day
    always ends on the wall clock.
    """
    step_minutes = 24 * 60 // days.rows.shape[1]
    rows = days.rows[:, [0, -1]]
    if at_midnight:
        shift = _steps_to_day_end(table, step_minutes, 0)[rows] + [1, 0]
    else:
        shift = np.zeros_like(rows)
        to_day_end = _steps_to_day_end(table, step_minutes, _minutes(table)[0])
        shift[-1, 1] = max(to_day_end[rows[-1, 1]], 0)
    moved, steady = (rows + shift).clip(0, len(table.wall_clock) - 1), table.steady_clock.to_numpy()
    has_rows = steady[moved] - steady[rows] == shift * np.timedelta64(step_minutes, "m")
    return np.where(has_rows, moved, rows) + np.arange(2)


def day_overlaps(days: Days, edges: NDArray[np.intp]) -> NDArray[np.intp]:
    """[pair, 2]: a day, and a neighbour into whose block of 24 hours its `day_edges` reach."""
    ahead = np.flatnonzero(edges[:-1, 1] > days.rows[1:, 0])
    back = np.flatnonzero(edges[1:, 0] <= days.rows[:-1, -1])
    return np.concatenate([ahead[:, None] + [0, 1], back[:, None] + [1, 0]])


def meets_midnight(table: SeriesTable, step_minutes: int) -> bool:
    """Whether days that count from the first row begin at midnight, in summer or in winter."""
    begins = (table.steady_clock - table.steady_clock[0]) % pd.Timedelta(days=1) == pd.Timedelta(0)
    return bool((_minutes(table)[begins] < step_minutes).any())


def _minutes(table: SeriesTable) -> NDArray[np.intp]:
    return table.wall_clock.to_numpy().astype("datetime64[m]").astype(np.intp) % 1440


def _steps_to_day_end(table: SeriesTable, step_minutes: int, minute: int) -> NDArray[np.intp]:
    """From each row to the nearest one that ends at this minute of the day."""
    ahead = minute - _minutes(table) - step_minutes
    return np.asarray(((ahead + 720) % 1440 - 720) // step_minutes, np.intp)


def daily_profiles(
    table: SeriesTable, column: str, weight_column: str | None = None
) -> DailyProfiles:
    """Days are blocks of 24 hours from the first midnight. Those that lack rows are left out."""
    values = table.column(column)
    intervals = pd.Series(table.steady_clock).diff().dropna() / pd.Timedelta(minutes=1)
    step_minutes = float(intervals.mode().iloc[0]) if len(intervals) else 60
    if step_minutes % 1 or 24 * 60 % step_minutes:
        raise InputError(
            f"{table.source}: a step of {step_minutes:g} minutes does not divide a day"
        )
    days = cut_days(table, int(step_minutes), allow_gaps=True, from_midnight=True)
    weights = None
    if weight_column is not None:
        per_step = table.column(weight_column, minimum=0)[days.rows]
        if (differs := per_step != per_step[:, :1]).any():
            row = int(days.rows[differs][0])
            raise InputError(f"{table.locate(row)}: {weight_column!r} changes within a day")
        weights = per_step[:, 0]
    start_minute = int(_minutes(table)[days.rows[0, 0]] % step_minutes)
    return DailyProfiles(
        values[days.rows], weights, int(step_minutes), start_minute, days.incomplete
    )
