"""An imported series as a subject, with what its files said about it."""

from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.judge.subject import Subject, role_of
from memg_env.importer.take import Take
from memg_env.importer.time.clock import Seconds
from memg_env.importer.values.column import Column
from memg_env.importer.values.series import Term


def subject_of(
    values: pd.Series, offsets: Seconds, step_s: int, take: Take, terms: list[Term]
) -> Subject:
    """`values` has the series' name, and its steps' starts as its index."""
    columns, steady = terms[0][1], values.index.to_numpy(np.int64)
    first, name = columns[0], str(values.name)
    is_filled = np.zeros(len(steady), bool)
    for _, term in terms if take.fill else ():
        is_filled |= _seconds_known(term, steady, step_s) < step_s
    is_as_written = len(terms) == 1 and not take.cumulative
    return Subject(
        name,
        role_of(name, first.name, first.becomes or ""),
        values.to_numpy(float),
        steady,
        steady + offsets,
        step_s,
        is_filled,
        currency=f"{first.unit.name if first.unit else ''} {first.name} {name}",
        has_unit=first.unit is not None,
        has_own_zone=first.timeline.has_own_zone,
        may_rise=take.cumulative is not None,
        scale=take.scale * first.fraction,
        written=partial(_oddest_cell, columns, step_s) if is_as_written else None,
    )


def filled_rows(subject: Subject) -> list[list[int]]:
    """Each run of filled steps, as its first row and the row after its last."""
    edges = np.flatnonzero(np.diff(subject.is_filled, prepend=False, append=False))
    return [[int(first), int(end)] for first, end in edges.reshape(-1, 2)]


def _seconds_known(columns: list[Column], steady: Seconds, step_s: int) -> NDArray[np.float64]:
    """For how much of each step the files have values."""
    seconds = np.zeros(len(steady))
    for column in columns:
        starts, own_s = column.timeline.steady[~np.isnan(column.values)], column.timeline.step_s
        for sign, edges in ((1, steady + step_s), (-1, steady)):
            last = (np.searchsorted(starts, edges, "right") - 1).clip(min=0)
            seconds += sign * (last * own_s + (edges - starts[last]).clip(0, own_s))
    return seconds


def _oddest_cell(columns: list[Column], step_s: int, start_s: int) -> float | None:
    """The number in this step that lies farthest out, in the file's own unit."""
    for column in columns:
        steady, unit = column.timeline.steady, column.unit
        is_within = (start_s - column.timeline.step_s < steady) & (steady < start_s + step_s)
        if len(cells := column.values[is_within & ~np.isnan(column.values)]):
            oddest = cells[np.abs(cells - np.nanmedian(column.values)).argmax()]
            return float(oddest / unit.scale - unit.offset if unit else oddest) / column.fraction
    return None
