"""The basis at which a step's solution is differentiated, and the slopes of its LP's data.

It is the kernel's own, mended in two cases. After a search over on/off decisions, that one belongs
to the last branch and not to the best. And a column that cannot move, such as a penalty on an idle
carrier, may be left in it, and would lend its price to flows that it could never balance.
"""

import numpy as np
from numpy import uint64

from memg_env.kernel.adjoint.arrays import (
    BOTH,
    EXHAUSTED,
    FREE,
    HELD,
    LOWER,
    SOFT_TERMINAL,
    UPPER,
    Slopes,
)
from memg_env.kernel.arrays import Program
from memg_env.kernel.idle import is_in_reserve, standby_kw
from memg_env.kernel.jit import inline
from memg_env.kernel.linear_program import SMALLEST_PIVOT, Indices, LinearProgram
from memg_env.kernel.simplex import (
    find_involved,
    find_pivot_row,
    find_reduced_costs,
    move_column,
    update_inverse,
)
from memg_env.utils.array_types import Floats


@inline
def find_holders(program: Program, slopes: Slopes, viable: Floats) -> None:
    """Which bound holds each column of the solution. On/off decisions stay as they are."""
    lp, columns, tolerance = program.lp, slopes.columns, program.lp.tolerance_kw
    for j in range(len(lp.x)):
        is_low, is_high = lp.x[j] <= lp.lower[j] + tolerance, lp.x[j] >= lp.upper[j] - tolerance
        columns[j]["holder"] = BOTH if is_low & is_high else LOWER * is_low + UPPER * is_high
    for j in range(program.plain_columns, program.penalty_end):
        if lp.x[j] <= tolerance:
            columns[j]["holder"] = HELD
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["is_idle"]:
            for j in (rule["positive"], rule["negative"]):
                if lp.x[j] > max(lp.upper[j], lp.requests[j]["ceiling"]) + tolerance:
                    columns[j]["holder"] = _unasked_holder(program, index, j, viable)
            if is_in_reserve(program, index):
                columns[rule["positive"]]["holder"] = UPPER
            continue
        j = rule["positive"] if rule["unprojected_kw"] > 0.0 else rule["negative"]
        guarded_kw = max(lp.upper[j], lp.requests[j]["ceiling"])
        if rule["miss_price"] > 0.0 and lp.x[j] > guarded_kw + tolerance:
            is_used_up = lp.x[j] >= abs(rule["unprojected_kw"]) - tolerance
            columns[j]["holder"] = SOFT_TERMINAL if is_used_up else FREE
    switches = program.search.switches
    for switch in range(len(switches)):
        first, second = switches[switch, 0], switches[switch, 1]
        if first == second or lp.x[second] > max(lp.x[first], tolerance):
            columns[first]["holder"] = HELD
        elif lp.x[first] > tolerance:
            columns[second]["holder"] = HELD


@inline
def _unasked_holder(program: Program, index: int, j: int, viable: Floats) -> int:
    lp = program.lp
    if lp.x[j] >= lp.requests[j]["limit"] - lp.tolerance_kw:
        return HELD
    is_exhausted = abs(lp.x[j] - standby_kw(program, index, j, viable)) <= lp.tolerance_kw
    return EXHAUSTED if is_exhausted else FREE


@inline
def take_basis(lp: LinearProgram, slopes: Slopes, kernels: Indices) -> None:
    """Pivot from the basis at hand to the kernel's, and mend that. Its inverse is not kept."""
    columns, basis = slopes.columns, slopes.basis
    for j in range(len(columns)):
        columns[j]["is_basic"] = columns[j]["is_wanted"] = False
    for i in range(len(basis)):
        columns[basis[i]]["is_basic"] = columns[kernels[i]]["is_wanted"] = True
    for j in kernels:
        if not columns[j]["is_basic"]:
            _bring_in(lp, slopes, j)
    is_whole = True
    for j in range(len(columns)):
        columns[j]["is_wanted"] = columns[j]["holder"] == FREE
        is_whole &= columns[j]["is_wanted"] <= columns[j]["is_basic"]
    for j in range(0 if is_whole else len(columns)):
        if columns[j]["is_wanted"] > columns[j]["is_basic"]:
            _bring_in(lp, slopes, np.uint32(j))

    find_reduced_costs(lp, basis, slopes.inverse)
    for i in range(len(basis)):
        if columns[basis[i]]["holder"] >= BOTH:
            _drive_out(lp, slopes, uint64(i))


@inline
def _bring_in(lp: LinearProgram, slopes: Slopes, j: np.uint32) -> None:
    """In place of the unwanted column that makes the largest pivot."""
    move_column(lp, slopes.basis, slopes.inverse, j, 0.0)
    leaving, largest = uint64(0), SMALLEST_PIVOT
    for i in range(len(slopes.basis)):
        if abs(lp.vector[i]) > largest and not slopes.columns[slopes.basis[i]]["is_wanted"]:
            leaving, largest = uint64(i), abs(lp.vector[i])
    if largest > SMALLEST_PIVOT:
        _exchange(lp, slopes, leaving, j)


@inline
def _drive_out(lp: LinearProgram, slopes: Slopes, leaving: uint64) -> None:
    """In favour of the column that would move first: the simplex's ratio test, both ways."""
    involved = find_involved(lp, slopes.inverse, leaving)
    touched = find_pivot_row(lp, slopes.inverse, leaving, involved)
    best, lowest = uint64(0), np.inf
    for t in range(touched):
        column = slopes.columns[lp.touched[t]]
        if abs(lp.pivots[t]) > SMALLEST_PIVOT and column["holder"] < BOTH:
            ratio = abs(lp.reduced[lp.touched[t]] / lp.pivots[t])
            if ratio < lowest and not column["is_basic"]:
                best, lowest = uint64(t), ratio
    if lowest < np.inf:
        j = lp.touched[best]
        dual_step = lp.reduced[j] / lp.pivots[best]
        for t in range(touched):
            lp.reduced[lp.touched[t]] -= dual_step * lp.pivots[t]
        move_column(lp, slopes.basis, slopes.inverse, j, 0.0)
        _exchange(lp, slopes, leaving, j)


@inline
def _exchange(lp: LinearProgram, slopes: Slopes, leaving: uint64, j: np.uint32) -> None:
    slopes.columns[slopes.basis[leaving]]["is_basic"], slopes.columns[j]["is_basic"] = False, True
    slopes.basis[leaving] = j
    update_inverse(lp, slopes.inverse, leaving, find_involved(lp, slopes.inverse, leaving))


@inline
def back_through_balance(lp: LinearProgram, slopes: Slopes) -> None:
    """From the slopes of the solution to those of the rows and the bounds.

    The LP's own costs hold bonuses, so they only say which bound holds where the two meet.
    """
    columns, basis, flows = slopes.columns, slopes.basis, slopes.flows
    for i in range(len(basis)):
        lp.vector[i] = flows[basis[i]] * (columns[basis[i]]["holder"] != HELD)
    for k in range(len(basis)):
        total = 0.0
        for i in range(len(basis)):
            total += lp.vector[i] * slopes.inverse[k, i]
        slopes.rhs[k] = total
    for e in range(len(lp.entry_value)):
        j, multiplier = lp.entry_column[e], slopes.rhs[lp.entry_row[e]]
        flows[j] -= multiplier * lp.entry_value[e]
        slopes.entries[e] = -multiplier * lp.x[j]
    for j in range(len(columns)):
        column = columns[j]
        holder = column["holder"]
        if holder == BOTH:
            holder = UPPER if lp.reduced[j] < 0.0 else LOWER
        if column["is_basic"] and holder != SOFT_TERMINAL and holder != EXHAUSTED:
            holder = FREE
        column["holder"] = holder
        slopes.lower[j] = flows[j] * (holder == LOWER)
        slopes.upper[j] = flows[j] * (UPPER <= holder <= EXHAUSTED)
        flows[j] = 0.0
