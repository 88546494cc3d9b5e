"""A column's values in our units, without gaps, on the steps of the series."""

import math

import numpy as np
import pandas as pd

from memg_env.errors import InputError
from memg_env.limits import MAX_ROWS, check_limit
from memg_env.reading.table.sheet import Sheet
from memg_env.reading.take import Take
from memg_env.reading.time.timeline import (
    Timeline,
    as_times,
)
from memg_env.reading.values.numbers import convert, read_numbers
from memg_env.reading.values.units import Unit, flagged_unit, header_unit, parse_unit


def regular_values(timeline: Timeline, column: str, take: Take) -> pd.Series:
    """The values at every interval from the first to the last."""
    sheet, step_s = timeline.sheet, timeline.step_s
    values = read_numbers(sheet, column, take.decimal)
    if np.isinf(values).any():
        raise InputError(f"{sheet.locate(int(np.isinf(values).argmax()))}: {column!r} is infinite")
    if np.isnan(values).all():
        raise InputError(f"{sheet.source}: the column {column!r} holds no numbers")
    if unit := _unit(sheet, column, take):
        values = convert(sheet, column, values, unit, step_s / 3600)
    else:
        sheet.note(
            f"{column!r} names no unit that is converted: kept as it is, as a rate (see --unit)"
        )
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
    regular = pd.Series(values, position).reindex(range(position[-1] + 1))
    if missing := int(regular.isna().sum()):
        if take.fill is None:
            row = int(np.searchsorted(position, regular.isna().argmax()))
            what = "has no value at" if np.isnan(values[row]) else "has a gap before"
            raise InputError(
                f"{sheet.locate(row)}: {column!r} {what} {as_times(timeline.wall)[row]}, and lacks "
                f"{missing:,} values in all; pass --fill zero, previous or linear, "
                "or check --timezone"
            )
        filled = {
            "zero": regular.fillna(0),
            "previous": regular.ffill(),
            "linear": regular.interpolate(),
        }
        regular = filled[take.fill].bfill()
        sheet.note(f"filled {missing:,} of {len(regular):,} values of {column!r} ({take.fill})")
    return regular


def resample(timeline: Timeline, values: pd.Series, step_s: int, offset_s: int) -> pd.Series:
    """Means over steps that start on the wall clock's hour, which conserves energy."""
    start_s, sheet = int(timeline.steady[0]), timeline.sheet
    lead_s = -(start_s + offset_s) % step_s
    piece_s = math.gcd(timeline.step_s, step_s, lead_s)
    check_limit(
        f"{sheet.source}: pieces to resample",
        len(values) * timeline.step_s / piece_s,
        10 * MAX_ROWS,
    )
    pieces = values.to_numpy().repeat(timeline.step_s // piece_s)[lead_s // piece_s :]
    steps, rest = divmod(len(pieces), step_s // piece_s)
    if timeline.step_s != step_s:
        sheet.note(
            f"its {timeline.step_s / 60:g}-minute values are resampled to {step_s // 60} minutes"
        )
    if lead_s or rest:
        sheet.note("a part of a step at its start or end is left out")
    means = pieces[: len(pieces) - rest].reshape(steps, step_s // piece_s).mean(axis=1)
    return pd.Series(means, start_s + lead_s + step_s * np.arange(steps))


def _unit(sheet: Sheet, column: str, take: Take) -> Unit | None:
    if take.unit is not None:
        return flagged_unit(take.unit)
    if unit := header_unit(column):
        return unit
    for index in range(sheet.frame.shape[1]):  # a column of units
        unit = parse_unit(str(sheet.frame.iloc[0, index]))
        if unit and unit.becomes in ("kW", "per kWh"):
            cells = sheet.frame.iloc[:, index]
            if (differs := (cells != cells.iloc[0]).to_numpy()).any():
                raise InputError(
                    f"{sheet.locate(int(differs.argmax()))}: the unit changes; pass --where"
                )
            return unit
    return None
