"""The step's LP, its working space, and its feasibility tolerance.

A schedule that sits exactly on a threshold misses it by a hair once its actions are float32. That
must not stop a unit, start another or leave load unserved. So an LP that is infeasible by no more
than such errors explain is made feasible, by the least change that will do. Each request and each
row has a fixed tolerance, so the outcome does not depend on the path that the simplex takes.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from memg_env.kernel.jit import inline, scratch
from memg_env.utils.array_types import Floats

Indices = NDArray[np.uint32]
Records = NDArray[np.void]

TOLERANCE = 1e-11  # of the plant's largest power
SMALLEST_PIVOT = 1e-9
ACTION_ROUNDING = 1e-6  # relative: float32's own, with room for what the stocks add up

# How far a row may be off, and how far it is.
ROW = np.dtype([("tolerance", "f8"), ("residual", "f8")])
# A requested column's upper bound as it was asked for, the highest that rounding may make it, and
# the device's own limit.
REQUEST = np.dtype([("asked", "f8"), ("ceiling", "f8"), ("limit", "f8")])


class LinearProgram(NamedTuple):
    """min cost·x subject to A x = rhs and lower ≤ x ≤ upper."""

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
    # For `relax_within_tolerance`.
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
    row_records["tolerance"] = 10 * TOLERANCE * largest_kw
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


@inline
def relax_within_tolerance(
    lp: LinearProgram, inverse: Floats, leaving: uint64, column: uint64, touched: uint64
) -> bool:
    """Bring the basic `column` within its bounds, where no pivot can. False if it is too far out.

    Requests are raised first, as that keeps every balance exact; those of 0 only if need be.
    """
    value = lp.basic[leaving]
    excess = value - min(max(value, lp.lower[column]), lp.upper[column])
    direction = 1.0 if excess > 0.0 else -1.0
    from_requests = from_rows = 0.0
    for opens in (False, True):
        from_requests = 0.0
        for t in range(touched):
            from_requests += _request_room(lp, t, direction, opens) * abs(lp.pivots[t])
        if from_requests >= abs(excess):
            break
    for k in range(len(inverse)):
        from_rows += inverse[k, leaving] * _row_room(lp, k, direction * inverse[k, leaving])
    from_rows = abs(from_rows)
    if abs(excess) > from_requests + from_rows:
        return False
    if from_requests > 0.0:
        share = min(abs(excess) / from_requests, 1.0)
        for t in range(touched):
            lp.upper[lp.touched[t]] += share * _request_room(lp, t, direction, opens)
    if abs(excess) > from_requests:
        share = (abs(excess) - from_requests) / from_rows
        for k in range(len(inverse)):
            lp.rows[k]["residual"] += share * _row_room(lp, k, direction * inverse[k, leaving])
    return True


@inline
def restore_requests(lp: LinearProgram) -> None:
    """Put the requests back to what was asked, since raising them has not made the LP feasible."""
    for j in range(len(lp.x)):
        if lp.requests[j]["ceiling"] > 0.0:
            lp.upper[j] = lp.requests[j]["asked"]


@inline
def _request_room(lp: LinearProgram, t: int, direction: float, opens: bool) -> float:
    """How far an entry of the pivot row may yet be raised, if that helps."""
    j = lp.touched[t]
    # One that was asked for and yet is closed has been switched off by a branch.
    may_rise = lp.upper[j] > 0.0 or (opens and lp.requests[j]["asked"] == 0.0)
    helps = direction * lp.pivots[t] > SMALLEST_PIVOT and may_rise
    return max(lp.requests[j]["ceiling"] - lp.upper[j], 0.0) if helps else 0.0


@inline
def _row_room(lp: LinearProgram, k: int, weight: float) -> float:
    """The signed change that a row may yet take, against the sign of its `weight` in the excess."""
    if weight == 0.0:
        return 0.0
    row = lp.rows[k]
    room: float = (-row["tolerance"] if weight > 0.0 else row["tolerance"]) - row["residual"]
    return room
