"""The step's LP, and the working space for solving it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.scratch import scratch
from memg_env.utils.array_types import Floats

Indices = NDArray[np.uint32]
Records = NDArray[np.void]

TOLERANCE = 1e-11  # of the plant's largest power
SMALLEST_PIVOT = 1e-9

ROW = np.dtype([("leeway", "f8"), ("forgiven", "f8")])  # how far it may be off, and how far it is
# A requested column's upper bound as it was asked for, and the highest that rounding may make it.
REQUEST = np.dtype([("asked", "f8"), ("ceiling", "f8")])


class LinearProgram(NamedTuple):
    # The entries of A by rows, and the same entries by columns.
    row_start: Indices
    entry_row: Indices
    entry_column: Indices
    entry_value: Floats
    column_start: Indices
    column_entries: Indices
    rhs: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    x: Floats
    tolerance_kw: float
    # For `rounding.py`.
    requests: Records  # [column]; zeros if no action requests it
    rows: Records
    # Working space, one for each column.
    reduced: Floats
    side: Floats  # +1 at the lower bound, -1 at the upper, 0 if basic or fixed
    sums: Floats  # all zero between uses
    # One for each row.
    basic: Floats
    vector: Floats
    involved: Indices  # the rows that the pivot row adds up
    # One for each entry: the nonzeros of the pivot row, and the ratio test's candidates.
    touched: Indices
    pivots: Floats
    candidates: Indices
    ratios: Floats


def new_program(
    entry_row: Indices,
    entry_column: Indices,
    entry_value: Floats,
    rhs: Floats,
    lower: Floats,
    upper: Floats,
    x: Floats,
    largest_kw: float,
) -> LinearProgram:
    """The entries must be sorted by row. The float arrays are kept, not copied."""
    rows, columns, entries = len(rhs), len(x), len(entry_value)
    by_column = np.argsort(entry_column, kind="stable")
    column_start = np.searchsorted(entry_column[by_column], np.arange(columns + 1))
    row_records = scratch(rows, ROW)
    row_records["leeway"] = 10 * TOLERANCE * largest_kw
    return LinearProgram(
        row_start=np.searchsorted(entry_row, np.arange(rows + 1)).astype(np.uint32),
        entry_row=entry_row.astype(np.uint32),
        entry_column=entry_column.astype(np.uint32),
        entry_value=entry_value,
        column_start=column_start.astype(np.uint32),
        column_entries=by_column.astype(np.uint32),
        rhs=rhs,
        cost=scratch(columns),
        lower=lower,
        upper=upper,
        x=x,
        tolerance_kw=TOLERANCE * largest_kw,
        requests=scratch(columns, REQUEST),
        rows=row_records,
        reduced=scratch(columns),
        side=scratch(columns),
        sums=scratch(columns),
        basic=scratch(rows),
        vector=scratch(rows),
        involved=scratch(rows, np.uint32),
        touched=scratch(entries, np.uint32),
        pivots=scratch(entries),
        candidates=scratch(entries + 1, np.uint32),
        ratios=scratch(entries),
    )
