"""Values on regular steps, and from there on the steps of the series."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from memg_env.array_types import Floats
from memg_env.errors import InputError
from memg_env.limits import MAX_ROWS, check_limit
from memg_env.reading.table.sheet import Sheet
from memg_env.reading.time.timeline import as_times
from memg_env.reading.values.column import Column


class Regular(NamedTuple):
    """A rate for every interval from the first to the last; NaN in gaps."""

    start_s: int
    step_s: int
    values: Floats


def regular_rates(column: Column) -> Regular:
    timeline = column.timeline
    sheet, step_s = timeline.sheet, timeline.step_s
    position, remainder = np.divmod(timeline.steady - timeline.steady[0], step_s)
    if remainder.any():
        row = int(remainder.astype(bool).argmax())
        raise InputError(
            f"{sheet.locate(row)}: {as_times(timeline.wall)[row]} is off the file's steps of "
            f"{step_s / 60:g} minutes; correct it, or choose a part with --since or --until"
        )
    check_limit(
        f"{sheet.source}: intervals from the first time to the last", position[-1], MAX_ROWS
    )
    rates = np.full(position[-1] + 1, np.nan)
    rates[position] = column.values / np.where(column.is_amount, step_s / 3600, 1)
    return Regular(int(timeline.steady[0]), step_s, rates)


def resample(sheet: Sheet, regular: Regular, step_s: int, offset_s: int) -> pd.Series:
    """Means over steps that start on the wall clock's hour, which conserves energy."""
    start_s, own_step_s, values = regular
    lead_s = -(start_s + offset_s) % step_s
    piece_s = math.gcd(own_step_s, step_s, lead_s)
    check_limit(
        f"{sheet.source}: pieces to resample", len(values) * own_step_s / piece_s, 10 * MAX_ROWS
    )
    pieces = values.repeat(own_step_s // piece_s)[lead_s // piece_s :]
    steps, rest = divmod(len(pieces), step_s // piece_s)
    if own_step_s != step_s:
        sheet.note(f"its {own_step_s / 60:g}-minute values are resampled to {step_s // 60} minutes")
    if lead_s or rest:
        sheet.note("a part of a step at its start or end is left out")
    means = pieces[: len(pieces) - rest].reshape(steps, step_s // piece_s).mean(axis=1)
    return pd.Series(means, start_s + lead_s + step_s * np.arange(steps))
