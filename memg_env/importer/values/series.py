"""From the columns of one series to its values on the steps that are asked for."""

import numpy as np
import pandas as pd

from memg_env.importer.take import Take
from memg_env.importer.texts import flag_for
from memg_env.importer.values.column import Column
from memg_env.importer.values.gaps import check_invented, filled
from memg_env.importer.values.joining import joined_rates, joined_readings
from memg_env.importer.values.registers import refuse_register, running_total
from memg_env.importer.values.resample import resample
from memg_env.utils.errors import MAX_ROWS, InputError, check_limit

Term = tuple[int, list[Column]]  # a sign, and a column from each file in order of time


def summed(terms: list[Term], take: Take, step_s: int, offset_s: int) -> pd.Series:
    """The values by the start of their step. `offset_s` is the wall clock's lead on UTC."""
    _check_alike([column for _, columns in terms for column in columns])
    read = _consumption if take.cumulative else _rates
    parts = [sign * read(columns, take, step_s, offset_s) for sign, columns in terms]
    table = pd.concat(parts, axis=1, join="inner")
    if left_out := max(map(len, parts)) - len(table):
        terms[0][1][0].timeline.sheet.note(f"left out {left_out:,} steps that a term lacks")
    return table.sum(axis=1)


def _rates(columns: list[Column], take: Take, step_s: int, offset_s: int) -> pd.Series:
    if take.cumulative is None:
        for column in columns:
            if column.unit or not column.timeline.is_irregular:  # else its unit is asked for first
                refuse_register(column)
    regular = joined_rates(columns, take)
    regular = regular._replace(values=filled(regular, columns, take))
    _ask_for_unit(columns)
    return resample(columns[0].timeline.sheet, regular, step_s, offset_s)


def _consumption(columns: list[Column], take: Take, step_s: int, offset_s: int) -> pd.Series:
    """What was used between two readings is spread evenly, so gaps lose no energy."""
    column = joined_readings(columns)
    sheet, (times, total) = column.timeline.sheet, running_total(column)
    spans, used = np.diff(times), np.abs(np.diff(total))
    is_gap = (spans > 1.5 * max(step_s, np.median(spans))) & (used > 0)
    if is_gap.any():
        share = used[is_gap].sum() / used.sum()
        if len(spans) > 12 or spans[is_gap].sum() > 12 * step_s:
            check_invented(column, share, "spreading use over its gaps", "profile", take)
        sheet.note(f"what {column.name!r} counts in {is_gap.sum():,} gap(s) is spread evenly")
    assumed = "" if column.unit else ", taken to be in kWh (see --unit)"
    sheet.note(f"{column.name!r} becomes the consumption between its readings{assumed}")
    check_limit(f"{sheet.source}: steps", (times[-1] - times[0]) // step_s, MAX_ROWS)
    edges = np.arange(times[0] + -(times[0] + offset_s) % step_s, times[-1] + 1, step_s)
    if len(edges) and (edges[0] > times[0] or edges[-1] < times[-1]):
        sheet.note("a part of a step at its start or end is left out")
    return pd.Series(np.diff(np.interp(edges, times, total)) * 3600 / step_s, edges[:-1])


def _check_alike(columns: list[Column]) -> None:
    stated = [(column, column.unit.name) for column in columns if column.unit]
    if not stated:
        return
    first, unit = stated[0]
    known = f"{first.name!r} of {first.timeline.sheet.source} is in {unit}"
    for column in columns:
        sheet = column.timeline.sheet
        if column.unit is None:
            sheet.ask(
                f"{column.name!r} names no unit, though {known}; add its unit to its header, "
                f"or give that of both: {flag_for(column.series, '--unit', unit)}"
            )
        elif column.becomes != first.becomes:
            raise InputError(
                f"{sheet.source}: {column.name!r} is in {column.unit.name}, but {known}; "
                "they cannot be one series"
            )


def _ask_for_unit(columns: list[Column]) -> None:
    """Only where it matters: in hourly rows, kW and kWh are the same numbers."""
    bare = [each for each in columns if not each.unit and each.timeline.step_s != 3600]
    if not any(np.nansum(np.abs(each.values)) for each in bare):
        return
    column, timeline = bare[0], bare[0].timeline
    kwh, kw, watts, none = (
        flag_for(column.series, "--unit", unit) for unit in ("kWh", "kW", "W", "none")
    )
    if column.quantity not in (None, "power"):
        return
    if timeline.is_irregular:
        timeline.sheet.ask(f"{column.name!r} names no unit; pass {watts}, {kw}, {kwh} or {none}")
    else:
        as_amounts = sum(np.nansum(each.values) for each in bare)
        as_rates = sum(np.nansum(each.values) * each.timeline.step_s / 3600 for each in bare)
        timeline.sheet.ask(
            f"{column.name!r} names no unit. As kW, it totals {_kwh(as_rates)}; as kWh in each "
            f"{timeline.step_s / 60:g} minutes, {_kwh(as_amounts)}. Pass {kwh} or {kw}; "
            f"if it is neither, its own unit or {none}"
        )


def _kwh(total: float) -> str:
    return f"{total:,.3f}".rstrip("0").rstrip(".") + " kWh"
