"""Cutting a table into blocks of 24 hours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.series.table import SeriesTable
from memg_env.utils.errors import InputError


@dataclass(frozen=True)
class Days:
    """The complete days of a table."""

    rows: NDArray[np.intp]  # [day, step]: where each step stands in the table
    number: NDArray[np.intp]  # days since the first one; a jump marks missing days
    incomplete: int  # days that have some rows but not all


def cut_days(
    table: SeriesTable, step_minutes: int, *, allow_gaps: bool, first_row: int = 0
) -> Days:
    """Consecutive blocks of 24 hours of elapsed time, counted from `first_row`."""
    steady, wall = table.steady_clock, table.wall_clock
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
    if not complete.any():
        raise InputError(
            f"{table.source}: no complete day; one takes {day_steps} rows of {step_minutes} minutes"
        )
    rows = start[complete, None] + np.arange(day_steps)
    return Days(rows, number[complete].astype(np.intp), int((~complete).sum()))
