"""Values on regular steps, and from there on the steps of the series."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.take import Take
from memg_env.importer.time.clock import DAY_S, as_times
from memg_env.importer.values.column import Column
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_ROWS, InputError, check_limit


class Regular(NamedTuple):
    """A rate for every interval from the first to the last; NaN in gaps."""

    start_s: int
    step_s: int
    values: Floats


def regular_rates(column: Column, take: Take) -> Regular:
    timeline = column.timeline
    if timeline.is_irregular and not column.is_amount.any():
        return _held(column, take)
    sheet, step_s = timeline.sheet, timeline.step_s
    intervals = (timeline.steady[-1] - timeline.steady[0]) // step_s
    check_limit(f"{sheet.source}: intervals from the first time to the last", intervals, MAX_ROWS)
    edges = timeline.edges()
    position, lengths_s = np.searchsorted(edges, timeline.steady), np.diff(edges)
    if (is_off := edges[position] != timeline.steady).any():
        row = int(is_off.argmax())
        raise InputError(
            f"{sheet.locate(row)}: {as_times(timeline.wall)[row]} is off the file's steps of "
            f"{step_s / 60:g} minutes; correct it, or choose a part with --since or --until"
        )
    rates = np.full(len(lengths_s), np.nan)
    rates[position] = column.values / np.where(column.is_amount, lengths_s[position] / 3600, 1)
    piece_s = int(np.gcd.reduce(lengths_s))  # less than a step where a clock change alters one
    check_limit(f"{sheet.source}: pieces to resample", lengths_s.sum() / piece_s, 10 * MAX_ROWS)
    return Regular(int(edges[0]), piece_s, rates.repeat(lengths_s // piece_s))


def _held(column: Column, take: Take) -> Regular:
    """Zero-order hold: each value lasts until the next row. Gives the mean of each minute."""
    timeline, sheet = column.timeline, column.timeline.sheet
    times, spans_s = timeline.steady, np.diff(timeline.steady)
    check_limit(f"{sheet.source}: minutes from first to last", spans_s.sum() // 60, 10 * MAX_ROWS)
    sheet.note(f"{column.name!r} comes at irregular times, so each value holds until the next")
    if spans_s.max() > DAY_S and take.fill != "previous":
        sheet.ask(
            f"it has no row for {spans_s.max() / 3600:,.0f} hours after "
            f"{as_times(timeline.wall)[int(spans_s.argmax())]}; pass --fill previous if the value "
            "held so long, or choose a part with --since or --until"
        )
    edges = np.arange(times[0] + -times[0] % 60, times[-1] + 1, 60)

    def means(values: Floats) -> Floats:
        return np.diff(np.interp(edges, times, np.append(0, np.cumsum(values[:-1] * spans_s)))) / 60

    is_gap = means(np.isnan(column.values).astype(float)) > 0
    values = np.where(is_gap, np.nan, means(np.nan_to_num(column.values)))
    return Regular(int(times[0] + -times[0] % 60), 60, values)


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
