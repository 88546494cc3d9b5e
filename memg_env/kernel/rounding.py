"""Forgiving what single precision does to an action.

A schedule that sits exactly on a threshold misses it by a hair once its actions are float32. That
must not stop a unit, start another or leave load unserved. So an LP that is infeasible by no more
than such errors explain is made feasible, by the least change that will do.

Each request and each row has a fixed allowance, so whether a step is forgiven does not depend on
the path that the simplex takes.
"""

from numpy import uint64

from memg_env.kernel.jit import inline, seldom
from memg_env.kernel.linear_program import SMALLEST_PIVOT, LinearProgram
from memg_env.utils.array_types import Floats

ACTION_ROUNDING = 1e-6  # relative: float32's own, with room for what the stocks add up


@seldom
def make_room(
    lp: LinearProgram, inverse: Floats, leaving: uint64, column: uint64, touched: uint64
) -> bool:
    """Bring the basic `column` within its bounds, where no pivot can. False if it is too far out.

    Requests are raised first, as that keeps every balance exact; those of 0 only if need be.
    """
    value = lp.basic[leaving]
    excess = value - min(max(value, lp.lower[column]), lp.upper[column])
    direction, from_requests, from_rows = 1.0 if excess > 0.0 else -1.0, 0.0, 0.0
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
            lp.rows[k]["forgiven"] += share * _row_room(lp, k, direction * inverse[k, leaving])
    return True


@seldom
def withdraw_room(lp: LinearProgram) -> None:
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
    room: float = (-row["leeway"] if weight > 0.0 else row["leeway"]) - row["forgiven"]
    return room
