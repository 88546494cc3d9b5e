"""Forgiving what single precision does to an action.

A schedule that sits exactly on a threshold misses it by a hair once its actions are float32. That
must not stop a unit, start another or leave load unserved. So an LP that is infeasible by no more
than such errors explain is made feasible, by the least change that will do.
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

    Requests are raised first, as that keeps every balance exact.
    """
    value = lp.basic[leaving]
    excess = value - min(max(value, lp.lower[column]), lp.upper[column])
    direction, from_requests, from_rows = 1.0 if excess > 0.0 else -1.0, 0.0, 0.0
    for t in range(touched):
        from_requests += _leeway(lp, t, direction) * abs(lp.pivots[t])
    for k in range(len(inverse)):
        from_rows += abs(inverse[k, leaving]) * lp.rows[k]["leeway"]
    if abs(excess) > from_requests + from_rows:
        return False
    if from_requests > 0.0:
        share = min(abs(excess) / from_requests, 1.0)
        for t in range(touched):
            lp.upper[lp.touched[t]] += share * _leeway(lp, t, direction)
    if abs(excess) > from_requests:
        share = direction * (abs(excess) - from_requests) / from_rows
        for k in range(len(inverse)):
            weight = inverse[k, leaving]
            lp.rows[k]["forgiven"] -= (
                share * lp.rows[k]["leeway"] * ((weight > 0.0) - (weight < 0.0))
            )
    return True


@inline
def _leeway(lp: LinearProgram, t: int, direction: float) -> float:
    """How far an entry of the pivot row may be raised, if that helps. A closed one stays closed."""
    j = lp.touched[t]
    helps = direction * lp.pivots[t] > SMALLEST_PIVOT and lp.upper[j] > 0.0
    return lp.leeway[j] if helps else 0.0
