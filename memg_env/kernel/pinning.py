"""Keeping the rounding of one request out of the stock that another one moves.

If a supply's request is a hair too low, the LP may as well charge a store a hair less. The store
remembers that, and such errors would add up. So the step is solved again with its request pinned.

Units of nearly equal yield magnify such an error many times. So a larger miss is pinned too, but
that stands only if no other request loses more than its rounding.
"""

from memg_env.kernel.arrays import Program
from memg_env.kernel.jit import inline, seldom

MAGNIFIED = 1e-2  # of a flow's upper bound: the largest miss that may stem from rounding


@inline
def has_near_miss(program: Program) -> bool:
    """Whether the rounding of other requests may have cut into one that a stock would remember."""
    lp, found = program.lp, False
    for j in program.remembered:
        miss_kw = abs(_wanted_kw(program, j) - lp.x[j])
        found |= (miss_kw > lp.tolerance_kw) & (miss_kw < _near_kw(program, j))
    return found


@inline
def _near_kw(program: Program, column: int) -> float:
    return max(program.near_miss_kw, MAGNIFIED * program.lp.upper[column])


@inline
def _wanted_kw(program: Program, column: int) -> float:
    """All of a request, and none of an overrun."""
    return program.lp.upper[column] if program.search.columns[column]["request"] > 0.0 else 0.0


@seldom
def pin_requests(program: Program) -> None:
    """Insist on such requests, under the same on/off decisions, so that the others give way."""
    lp, switches = program.lp, program.search.switches
    for j in range(len(lp.x)):
        program.unpinned[0, j], program.unpinned[1, j] = lp.lower[j], lp.upper[j]
        program.unpinned[2, j] = lp.x[j]
    for j in program.remembered:
        if abs(_wanted_kw(program, j) - lp.x[j]) < _near_kw(program, j):
            lp.lower[j] = lp.upper[j] = _wanted_kw(program, j)
            lp.requests[j]["ceiling"] = 0.0
    for switch in range(len(switches)):
        first, second = switches[switch, 0], switches[switch, 1]
        if first == second:
            lp.lower[first] = lp.upper[first] = lp.x[first]
        elif lp.x[first] + lp.x[second] > 0.0:
            lp.upper[first if lp.x[first] < lp.x[second] else second] = 0.0


@seldom
def was_rounding(program: Program) -> bool:
    """After the pinned solve: whether the other requests lost no more than rounding to it.

    Only their sum counts, as two of equal price may have changed places.
    """
    lp, gained_kw, lost_kw = program.lp, 0.0, 0.0
    for j in range(len(lp.x)):
        change_kw = program.search.columns[j]["request"] * (lp.x[j] - program.unpinned[2, j])
        if lp.lower[j] == lp.upper[j]:
            gained_kw = max(gained_kw, change_kw)
        else:
            lost_kw -= change_kw
    return min(gained_kw, lost_kw) < program.near_miss_kw


@seldom
def unpin_requests(program: Program, is_solved: bool) -> None:
    """If they could not be met, the solution from before stands."""
    lp = program.lp
    for j in range(len(lp.x)):
        lp.lower[j], lp.upper[j] = program.unpinned[0, j], program.unpinned[1, j]
        lp.x[j] = lp.x[j] if is_solved else program.unpinned[2, j]
