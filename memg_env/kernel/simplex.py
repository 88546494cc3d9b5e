"""A dual simplex for the step's LP: min cost·x subject to A x = rhs and lower ≤ x ≤ upper.

With bounds on every column, any basis becomes dual feasible by moving each other column to the
bound that its reduced cost favours. So there is no first phase, and the basis of the step before is
a valid start. The ratio test passes over whole columns while that still helps, which on a single
carrier is the merit order.

The last `rows` columns must be minus the identity: they are the cold basis. They may lack an upper
bound only in a solve that starts cold.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.jit import inline, outline

Floats = NDArray[np.float64]
Indices = NDArray[np.uint32]

TOLERANCE_KW = 1e-9
SMALLEST_PIVOT = 1e-9


class LinearProgram(NamedTuple):
    # The entries of A, sorted by column.
    column_start: Indices
    entry_row: Indices
    entry_column: Indices
    entry_value: Floats
    rhs: Floats
    cost: Floats
    lower: Floats
    upper: Floats
    x: Floats
    scratch: Floats  # [6, columns]
    candidates: Indices  # [columns]


@inline
def start_cold(basis: Indices, inverse: Floats, columns: int) -> None:
    rows = len(basis)
    for i in range(rows):
        basis[i] = columns - rows + i
        for k in range(rows):
            inverse[i, k] = 0.0
        inverse[i, i] = -1.0


@inline
def find_duals(lp: LinearProgram, basis: Indices, inverse: Floats, duals: Floats) -> None:
    for k in range(len(basis)):
        total = 0.0
        for i in range(len(basis)):
            total += lp.cost[basis[i]] * inverse[i, k]
        duals[k] = total


@outline
def solve(lp: LinearProgram, columns: int, basis: Indices, inverse: Floats) -> bool:
    """Solve over the first `columns` columns; the rest must be fixed at 0. False if infeasible."""
    rows, entries = len(basis), lp.column_start[columns]
    lower, upper, x = lp.lower, lp.upper, lp.x
    reduced, pivot_row = lp.scratch[0], lp.scratch[1]
    side = lp.scratch[2]  # +1 at the lower bound, -1 at the upper, 0 if basic or fixed
    residual, basic_value = lp.scratch[3], lp.scratch[4]

    duals = residual
    find_duals(lp, basis, inverse, duals)
    for j in range(columns):
        reduced[j] = lp.cost[j]
    for e in range(entries):
        reduced[lp.entry_column[e]] -= duals[lp.entry_row[e]] * lp.entry_value[e]
    for j in range(columns):
        at_upper = (reduced[j] < 0.0) & (upper[j] < np.inf)
        x[j] = upper[j] if at_upper else lower[j]
        side[j] = (1.0 - 2.0 * at_upper) * (upper[j] > lower[j])
    for i in range(rows):
        x[basis[i]] = 0.0
        side[basis[i]] = 0.0
    tolerance = TOLERANCE_KW
    for i in range(rows):
        tolerance += 1e-14 * abs(lp.rhs[i])

    for _ in range(20 * (rows + columns)):
        # The basic values are computed afresh, so that a huge limit leaves no rounding behind.
        for i in range(rows):
            residual[i] = lp.rhs[i]
        for e in range(entries):
            residual[lp.entry_row[e]] -= lp.entry_value[e] * x[lp.entry_column[e]]
        leaving, excess = 0, 0.0
        for i in range(rows):
            value = 0.0
            for k in range(rows):
                value += inverse[i, k] * residual[k]
            basic_value[i] = min(max(value, lower[basis[i]]), upper[basis[i]])
            if abs(value - basic_value[i]) > abs(excess):
                leaving, excess = i, value - basic_value[i]
        if abs(excess) <= tolerance:
            for i in range(rows):
                x[basis[i]] = basic_value[i]
            return True

        for j in range(columns):
            pivot_row[j] = 0.0
        for e in range(entries):
            pivot_row[lp.entry_column[e]] += inverse[leaving, lp.entry_row[e]] * lp.entry_value[e]
        entering = _ratio_test(lp, columns, excess, tolerance)
        if entering < 0:
            return False

        dual_step = reduced[entering] / pivot_row[entering]
        for j in range(columns):
            reduced[j] -= dual_step * pivot_row[j]
        left = basis[leaving]
        x[left] = basic_value[leaving]
        side[left] = -np.sign(excess) * (upper[left] > lower[left])
        x[entering] = 0.0
        side[entering] = 0.0
        basis[leaving] = entering
        _update_inverse(lp, inverse, leaving, entering)
    return False


@inline
def _ratio_test(lp: LinearProgram, columns: int, excess: float, tolerance: float) -> int:
    """Use up the cheapest columns that shrink the excess; return the one that absorbs the rest."""
    reduced, pivot_row, side, ratio = lp.scratch[0], lp.scratch[1], lp.scratch[2], lp.scratch[5]
    candidates, count = lp.candidates, 0
    direction = np.sign(excess)
    for j in range(columns):
        candidates[count] = j
        count += direction * pivot_row[j] * side[j] > SMALLEST_PIVOT
    for c in range(count):
        ratio[c] = abs(reduced[candidates[c]] / pivot_row[candidates[c]])
    remaining = abs(excess)
    for _ in range(count):
        best, lowest = 0, np.inf
        for c in range(count):
            if ratio[c] < lowest:
                best, lowest = c, ratio[c]
        j = candidates[best]
        remaining -= (lp.upper[j] - lp.lower[j]) * abs(pivot_row[j])
        if remaining <= tolerance:
            return int(j)
        lp.x[j] = lp.upper[j] if side[j] > 0.0 else lp.lower[j]
        side[j] = -side[j]
        ratio[best] = np.inf
    return -1


@inline
def _update_inverse(lp: LinearProgram, inverse: Floats, leaving: int, entering: int) -> None:
    rows, column = len(inverse), lp.scratch[3]
    for i in range(rows):
        total = 0.0
        for e in range(lp.column_start[entering], lp.column_start[entering + 1]):
            total += inverse[i, lp.entry_row[e]] * lp.entry_value[e]
        column[i] = total
    scale = 1.0 / column[leaving]
    for k in range(rows):
        inverse[leaving, k] *= scale
    for i in range(rows):
        if i != leaving and column[i] != 0.0:
            for k in range(rows):
                inverse[i, k] -= column[i] * inverse[leaving, k]
