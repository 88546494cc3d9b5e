"""A column of a user's table, as daily profiles."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from memg_env.reading.table.read import read_sheet
from memg_env.series.days import cut_days
from memg_env.series.table import SeriesTable
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


@dataclass(frozen=True)
class DailyProfiles:
    days: Floats  # [day, step]
    weights: Floats | None
    step_minutes: int
    start_minute: int  # of the first day, on the wall clock
    incomplete_days: int


def read_daily_profiles(
    path: Path, column: str, weight_column: str | None = None, timezone: str | None = None
) -> DailyProfiles:
    """Days are blocks of 24 hours from the first midnight. Those that lack rows are left out."""
    table = SeriesTable(read_sheet(path), timezone)
    values, wall = table.column(column), table.wall_clock
    intervals = pd.Series(table.steady_clock).diff().dropna() / pd.Timedelta(minutes=1)
    step_minutes = float(intervals.mode().iloc[0]) if len(intervals) else 60
    if step_minutes % 1 or 24 * 60 % step_minutes:
        raise InputError(f"{path}: a step of {step_minutes:g} minutes does not divide a day")
    minute = (60 * wall.hour + wall.minute).to_numpy()
    first_row = int((minute < step_minutes).argmax())
    days = cut_days(table, int(step_minutes), allow_gaps=True, first_row=first_row)
    weights = None
    if weight_column is not None:
        per_step = table.column(weight_column, minimum=0)[days.rows]
        if (differs := per_step != per_step[:, :1]).any():
            row = int(days.rows[differs][0])
            raise InputError(f"{table.locate(row)}: {weight_column!r} changes within a day")
        weights = per_step[:, 0]
    return DailyProfiles(
        values[days.rows], weights, int(step_minutes), int(minute[first_row]), days.incomplete
    )
