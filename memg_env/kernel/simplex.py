"""A dual simplex for the step's LP: min cost·x subject to A x = rhs and lower ≤ x ≤ upper.

With bounds on every column, any basis becomes dual feasible by moving each other column to the
bound that its reduced cost favours. So there is no first phase, and the basis of the step before is
a valid warm start. The bound-flipping ratio test passes over whole columns while that still helps,
which on a single carrier is the merit order.

The last columns must be minus the identity: they are the cold basis. They may lack an upper bound
only in a solve that starts cold.
"""

import numpy as np
from numpy import uint64  # an unsigned index spares numba's check for negative ones

from memg_env.kernel.jit import inline
from memg_env.kernel.linear_program import (
    SMALLEST_PIVOT,
    Indices,
    LinearProgram,
    relax_within_tolerance,
)
from memg_env.utils.array_types import Floats

INVERSE_ROUNDING = 1e-14  # smaller entries are zeros, and skipping them keeps the inverse sparse
HUGE_MOVE = 1e14  # times the tolerance: a move this long leaves rounding errors near it


@inline
def start_cold(basis: Indices, inverse: Floats, columns: int) -> None:
    """`inverse[k, i]` is entry (i, k) of the basis inverse: its columns are what gets added up."""
    rows = len(basis)
    for i in range(rows):
        basis[i] = columns - rows + i
        for k in range(rows):
            inverse[i, k] = 0.0
        inverse[i, i] = -1.0


@inline
def find_duals(lp: LinearProgram, basis: Indices, inverse: Floats, duals: Floats) -> None:
    rows = uint64(len(basis))
    for k in range(rows):
        duals[k] = 0.0
    for i in range(rows):
        cost = lp.cost[basis[i]]
        if cost != 0.0:
            for k in range(rows):
                duals[k] += cost * inverse[k, i]


@inline
def solve(lp: LinearProgram, basis: Indices, inverse: Floats) -> bool:
    """Leave the optimum in `lp.x`, and its basis for the next solve. False if infeasible."""
    return iterate(lp, basis, inverse, True, np.inf)[0]


@inline
def fix_column(lp: LinearProgram, basis: Indices, inverse: Floats, j: np.uint32) -> None:
    """After a solve, when the bounds of column j have met: prepare to `iterate` on from there."""
    for i in range(len(basis)):
        lp.x[basis[i]] = 0.0
    if lp.side[j] != 0.0:
        move_column(lp, basis, inverse, j, lp.lower[j] - lp.x[j])
        lp.x[j], lp.side[j] = lp.lower[j], 0.0


@inline
def iterate(
    lp: LinearProgram, basis: Indices, inverse: Floats, must_restart: bool, budget: float
) -> tuple[bool, bool]:
    """Returns whether it is solved, and whether bounds or rows were given room for rounding.

    Unless it `must_restart`, the reduced costs and basic values are still those of the basis.
    Each pivot raises the cost. It gives up, as if infeasible, once they exceed the `budget`.
    """
    lower, upper, x, basic = lp.lower, lp.upper, lp.x, lp.basic
    tolerance = lp.tolerance_kw
    for i in range(len(basis)):
        tolerance += 1e-14 * abs(lp.rhs[i])
    moved_kw, has_room = 0.0, False
    for _ in range(20 * len(x)):
        if must_restart:
            _choose_bounds(lp, basis, inverse)
            must_restart, moved_kw = False, np.inf
        if moved_kw > HUGE_MOVE * lp.tolerance_kw:
            _find_basic_values(lp, inverse)
            moved_kw = 0.0
        leaving, farthest = uint64(0), 0.0
        for i in range(len(basis)):
            beyond = abs(basic[i] - min(max(basic[i], lower[basis[i]]), upper[basis[i]]))
            leaving = uint64(i) if beyond > farthest else leaving
            farthest = max(farthest, beyond)
        if farthest <= tolerance:
            for i in range(len(basis)):
                x[basis[i]] = min(max(basic[i], lower[basis[i]]), upper[basis[i]])
            return True, has_room
        excess = farthest if basic[leaving] > upper[basis[leaving]] else -farthest
        moved_kw += farthest
        involved = find_involved(lp, inverse, leaving)
        touched = find_pivot_row(lp, inverse, leaving, involved)
        is_done, budget = _pivot(lp, basis, inverse, leaving, touched, excess, tolerance, budget)
        if is_done:
            update_inverse(lp, inverse, leaving, involved)
        elif budget >= 0.0 and relax_within_tolerance(
            lp, inverse, leaving, uint64(basis[leaving]), touched
        ):
            must_restart, has_room, budget = True, True, np.inf
        else:
            break
    return False, has_room


@inline
def find_reduced_costs(lp: LinearProgram, basis: Indices, inverse: Floats) -> None:
    find_duals(lp, basis, inverse, lp.vector)
    for j in range(len(lp.x)):
        lp.reduced[j] = lp.cost[j]
    for e in range(len(lp.entry_value)):
        lp.reduced[lp.entry_column[e]] -= lp.vector[lp.entry_row[e]] * lp.entry_value[e]


@inline
def _choose_bounds(lp: LinearProgram, basis: Indices, inverse: Floats) -> None:
    find_reduced_costs(lp, basis, inverse)
    for j in range(len(lp.x)):
        lower, upper = lp.lower[j], lp.upper[j]
        at_upper = (lp.reduced[j] < 0.0) & (upper < np.inf)
        lp.x[j] = upper if at_upper else lower
        lp.side[j] = (1.0 - 2.0 * at_upper) * (upper > lower)
    for i in range(len(basis)):
        lp.x[basis[i]] = lp.side[basis[i]] = 0.0


@inline
def _find_basic_values(lp: LinearProgram, inverse: Floats) -> None:
    rows = uint64(len(inverse))
    for i in range(rows):
        lp.basic[i] = 0.0
    for k in range(rows):
        residual = lp.rhs[k] + lp.rows[k]["residual"]
        for e in range(uint64(lp.row_start[k]), uint64(lp.row_start[k + uint64(1)])):
            residual -= lp.entry_value[e] * lp.x[lp.entry_column[e]]
        _add_scaled(lp.basic, inverse[k], residual)


@inline
def _pivot(
    lp: LinearProgram,
    basis: Indices,
    inverse: Floats,
    leaving: uint64,
    touched: uint64,
    excess: float,
    tolerance: float,
    budget: float,
) -> tuple[bool, float]:
    """Use up the cheapest columns that shrink the excess; the one that takes the rest enters.

    Returns whether one has, and what is left of the budget.
    """
    direction = 1.0 if excess > 0.0 else -1.0
    count = uint64(0)
    for t in range(touched):
        lp.candidates[count] = t
        count += uint64(direction * lp.pivots[t] * lp.side[lp.touched[t]] > SMALLEST_PIVOT)
    for c in range(count):
        lp.ratios[c] = abs(lp.reduced[lp.touched[lp.candidates[c]]] / lp.pivots[lp.candidates[c]])
    left, remaining = basis[leaving], abs(excess)
    for _ in range(count):
        best, lowest = uint64(0), np.inf
        for c in range(count):
            best = uint64(c) if lp.ratios[c] < lowest else best
            lowest = min(lowest, lp.ratios[c])
        j, pivot = lp.touched[lp.candidates[best]], lp.pivots[lp.candidates[best]]
        capacity = (lp.upper[j] - lp.lower[j]) * abs(pivot)
        budget -= lowest * min(capacity, remaining)
        if budget < 0.0:
            break
        move_column(lp, basis, inverse, j, direction * min(capacity, remaining) / pivot)
        if remaining - capacity > tolerance:
            remaining -= capacity
            lp.x[j] = lp.upper[j] if lp.side[j] > 0.0 else lp.lower[j]
            lp.side[j], lp.ratios[best] = -lp.side[j], np.inf
            continue
        dual_step = lp.reduced[j] / pivot
        for t in range(touched):
            lp.reduced[lp.touched[t]] -= dual_step * lp.pivots[t]
        lp.basic[leaving] = lp.x[j] + direction * min(capacity, remaining) / pivot
        lp.x[left] = lp.upper[left] if excess > 0.0 else lp.lower[left]
        lp.side[left] = -direction if lp.upper[left] > lp.lower[left] else 0.0
        lp.x[j] = lp.side[j] = 0.0
        basis[leaving] = j
        return True, budget
    return False, budget


@inline
def find_involved(lp: LinearProgram, inverse: Floats, leaving: uint64) -> uint64:
    """List and count the rows on which a basic value depends, with no branch to mispredict."""
    count = uint64(0)
    for k in range(len(inverse)):
        lp.involved[count] = k
        count += uint64(abs(inverse[k, leaving]) > INVERSE_ROUNDING)
    return count


@inline
def find_pivot_row(lp: LinearProgram, inverse: Floats, leaving: uint64, involved: uint64) -> uint64:
    """List the nonzeros in `touched` and `pivots`. A column listed again has a pivot of 0."""
    count = uint64(0)
    for k in lp.involved[:involved]:
        weight = inverse[k, leaving]
        for e in range(uint64(lp.row_start[k]), uint64(lp.row_start[k + uint64(1)])):
            j = lp.entry_column[e]
            lp.sums[j] += weight * lp.entry_value[e]
            lp.touched[count] = j
            count += uint64(1)
    for t in range(count):
        lp.pivots[t] = lp.sums[lp.touched[t]]
        lp.sums[lp.touched[t]] = 0.0
    return count


@inline
def move_column(
    lp: LinearProgram, basis: Indices, inverse: Floats, j: np.uint32, change: float
) -> None:
    """Let the basic values make up for a change in column j; `vector` keeps how they respond."""
    first, last = uint64(lp.column_start[j]), uint64(lp.column_start[j + 1])
    first_cold = len(lp.x) - len(basis)
    for i in range(len(basis)):
        lp.vector[i] = 0.0
    for position in range(first, last):
        e = lp.column_entries[position]
        k = lp.entry_row[e]
        if basis[k] == first_cold + k:  # as for most limits; `inverse[k]` then has just its -1
            lp.vector[k] -= lp.entry_value[e]
        else:
            _add_scaled(lp.vector, inverse[k], lp.entry_value[e])
    _add_scaled(lp.basic, lp.vector, -change)


@inline
def update_inverse(lp: LinearProgram, inverse: Floats, leaving: uint64, involved: uint64) -> None:
    """After `move_column` of the column that enters."""
    scale = 1.0 / lp.vector[leaving]
    for k in lp.involved[:involved]:
        factor = inverse[k, leaving] * scale
        _add_scaled(inverse[k], lp.vector, -factor)
        inverse[k, leaving] = factor


@inline
def _add_scaled(total: Floats, values: Floats, factor: float) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]
