"""Unit commitment within a step: branch and bound over the on/off decisions left to the env."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64

from memg_env.kernel.jit import inline, scratch
from memg_env.kernel.linear_program import ACTION_ROUNDING, Indices, LinearProgram, Records
from memg_env.kernel.simplex import fix_column, iterate, start_cold
from memg_env.utils.array_types import Floats

TIE = 1e-14  # relative: of two branches this close the first stays, in whatever units
# The share of the bonus that a request still earns on what rounding took from it. The rest exceeds
# any price, so no branch gains by leaving a request short.
ROUNDED_SHARE = 0.9995
SAVED_NUMBERS = 2**15  # of the solved LPs along the path; a deeper node's second branch restarts


# Records rather than several arrays, since each array adds to the time of a call from Python.
COLUMN = np.dtype(
    [
        ("unit", "f8"),  # what 1 counts as in the LP; see `simulator/program.py`
        ("request", "f8"),  # 1 for a request, -1 for an overrun
        ("on_branch", "f8"),  # the branch, 0 or 1, in which a binary is 1
        ("is_kept", "f8"),  # while idle stores return: other devices' binaries, and peaks
        ("root_upper", "f8"),
        ("best_x", "f8"),
        ("own_lower", "f8"),  # its bounds before a branch fixed it
        ("own_upper", "f8"),
        # Two lists of columns, which say nothing of this one.
        ("fixed", "u4"),  # those that the path has fixed, in that order
        ("counted", "u4"),  # those that can add to the cost
    ]
)
NODE = np.dtype(
    [
        ("switch", "u4"),  # which is branched on
        ("branch", "u2"),  # the one that is open
        ("is_saved", "u2"),  # whether its solved LP is in `Search.saved`
        ("floor", "f8"),  # a branch costs at least this, plus what its pivots add
        ("fixed_before", "i8"),  # how many columns its ancestors have fixed
    ]
)


class Search(NamedTuple):
    # [switch, 2]: two columns, of which at most one may be positive; or a binary column, twice.
    switches: Indices
    columns: Records
    path: Records
    saved: Floats


def new_search(switches: list[tuple[int, int]], units: Floats, requests: Floats) -> Search:
    columns = scratch(len(units), COLUMN)
    columns["unit"], columns["request"] = units, requests
    pairs = np.array(switches, np.uint32).reshape(-1, 2)
    saved = scratch(SAVED_NUMBERS if switches else 0)
    return Search(pairs, columns, scratch(len(pairs), NODE), saved)


@inline
def solve_with_switches(
    lp: LinearProgram, search: Search, basis: Indices, inverse: Floats, bonus: float, insists: bool
) -> bool:
    """Depth first. Most steps respect every switch at once, and take a single LP.

    Both branches of a node go on from its solved LP, and end once they cost more than the best.

    The costs hold a `bonus` for each kW of a request that is met. No branch wins by meeting them
    better than they were rounded. If it `insists`, a branch that fails is tried again from cold.
    """
    columns, path = search.columns, search.path
    depth = fixed = counted = 0
    best_cost = np.inf  # of the incumbent
    requested_kw = rounding_kw = 0.0
    is_cold = must_restart = True
    has_room = False  # for rounding, since the last branch was entered
    while True:
        budget = np.inf if must_restart or insists else best_cost - path[depth - 1]["floor"]
        solved, was_given_room = iterate(lp, basis, inverse, must_restart, budget)
        must_restart, has_room = True, has_room or was_given_room
        is_cold = insists and not solved and not is_cold
        descends = False
        if is_cold:
            start_cold(basis, inverse, len(lp.x))
            continue
        if solved:
            conflict = _first_conflict(lp, search)
            if conflict < 0 and depth == 0:
                return True
            if depth == 0:
                requested_kw, rounding_kw, counted = _note_root(lp, search)
            cost, turnover, unmet_kw = 0.0, 0.0, requested_kw
            for place in range(counted):
                j = columns[place]["counted"]
                cost += lp.cost[j] * lp.x[j]
                turnover += abs(lp.cost[j] * lp.x[j])
                unmet_kw -= columns[j]["request"] * lp.x[j]
            floor = cost - bonus * rounding_kw
            # Room that only this branch needs counts against it, like a request left short.
            for k in range(len(lp.x) * has_room):
                beyond_kw = max(lp.x[k] - columns[k]["root_upper"], 0.0)
                cost += 2 * (1 - ROUNDED_SHARE) * bonus * beyond_kw * (columns[k]["request"] > 0.0)
            cost -= ROUNDED_SHARE * bonus * min(unmet_kw, rounding_kw)
            is_better = cost < best_cost - TIE * turnover
            descends = is_better and conflict >= 0
            if descends:
                node = path[depth]
                node["switch"], node["floor"], node["fixed_before"] = conflict, floor, fixed
                depth += 1
            elif is_better:
                best_cost = cost
                for k in range(len(lp.x)):
                    columns[k]["best_x"] = lp.x[k]
        if not descends:
            depth, fixed = _backtrack(lp, search, depth, fixed)
        if depth == 0:
            break
        path[depth - 1]["branch"] = not descends
        must_restart, fixed = _enter(lp, search, basis, inverse, depth - 1, has_room)
        has_room = False
    for k in range(len(lp.x) * (best_cost < np.inf)):
        lp.x[k] = columns[k]["best_x"]
    return best_cost < np.inf


@inline
def _note_root(lp: LinearProgram, search: Search) -> tuple[float, float, int]:
    """Returns the requests' sum, how far rounding may have moved it, and how many columns count."""
    requested_kw, rounding_kw, counted = 0.0, 0.0, 0
    for j in range(len(lp.x)):
        column = search.columns[j]
        column["root_upper"] = lp.upper[j]
        search.columns[uint64(counted)]["counted"] = j
        counted += (lp.cost[j] != 0.0) | (column["request"] != 0.0)
        if column["request"] > 0.0 and lp.upper[j] > 0.0:
            requested_kw += lp.upper[j]
            rounding_kw += max(
                lp.requests[j]["ceiling"] - lp.upper[j], ACTION_ROUNDING * lp.upper[j]
            )
    return requested_kw, rounding_kw, counted


@inline
def _backtrack(lp: LinearProgram, search: Search, depth: int, fixed: int) -> tuple[int, int]:
    """Go up to the last node that has a branch left. Returns the depth, and the columns fixed."""
    while depth > 0 and search.path[depth - 1]["branch"] == 1:
        depth -= 1
    kept = search.path[depth - 1]["fixed_before"] if depth else 0
    for place in range(kept, fixed):
        j = search.columns[place]["fixed"]
        lp.lower[j], lp.upper[j] = search.columns[j]["own_lower"], search.columns[j]["own_upper"]
    return depth, kept


@inline
def _first_conflict(lp: LinearProgram, search: Search) -> int:
    """Binaries that are within the tolerance are rounded on the way."""
    for switch in range(len(search.switches)):
        first, second = search.switches[switch, 0], search.switches[switch, 1]
        whole = search.columns[first]["unit"]
        other = abs(whole - lp.x[first]) if first == second else lp.x[second]
        if min(lp.x[first], other) > lp.tolerance_kw:
            return switch
        if first == second:
            lp.x[first] = whole * (lp.x[first] > 0.5 * whole)
    return -1


@inline
def _enter(
    lp: LinearProgram, search: Search, basis: Indices, inverse: Floats, depth: int, has_room: bool
) -> tuple[bool, int]:
    """Fix a binary, or close one side of a switch.

    The first branch closes the switch's first column. So the second may assume that this one runs,
    and closes all that it excludes: on a curve, the points beyond its neighbour.
    Returns whether the simplex must restart, and how many columns are now fixed.
    """
    columns, switches, node = search.columns, search.switches, search.path[depth]
    if has_room:  # what another branch was given is not this one's
        for k in range(len(lp.x)):
            lp.upper[k] = min(lp.upper[k], columns[k]["root_upper"])
        for k in range(len(lp.rows)):
            lp.rows[k]["residual"] = 0.0
    branch, size = node["branch"], 3 * len(lp.x) + len(basis) * (len(basis) + 2)
    if branch == 0:
        node["is_saved"] = not has_room and (depth + 1) * size <= len(search.saved)
    if node["is_saved"]:
        _exchange(lp, basis, inverse, search.saved[depth * size :], branch == 0)

    switch, fixed = np.int64(node["switch"]), node["fixed_before"]
    first = switches[switch, 0]
    is_binary = first == switches[switch, 1]
    is_on = is_binary and branch == columns[first]["on_branch"]
    for other in range(switch, switch + 1 if is_binary or branch == 0 else len(switches)):
        j = switches[other, branch]
        is_excluded = other == switch or (switches[other, 0] == first and j != first)
        if is_excluded and lp.upper[j] > 0.0:
            columns[fixed]["fixed"] = j
            fixed += 1
            columns[j]["own_lower"], columns[j]["own_upper"] = lp.lower[j], lp.upper[j]
            lp.lower[j] = lp.upper[j] = columns[j]["unit"] * is_on
            if node["is_saved"]:
                fix_column(lp, basis, inverse, j)
    return not node["is_saved"], fixed


@inline
def _exchange(
    lp: LinearProgram, basis: Indices, inverse: Floats, saved: Floats, saves: bool
) -> None:
    """Save the state of the simplex, or else restore it."""
    at = _copy(lp.x, saved, uint64(0), saves)
    at = _copy(lp.side, saved, at, saves)
    at = _copy(lp.reduced, saved, at, saves)
    at = _copy(lp.basic, saved, at, saves)
    at = _copy(basis, saved, at, saves)
    _copy(inverse.flat, saved, at, saves)


@inline
def _copy(values: Any, saved: Floats, at: uint64, saves: bool) -> uint64:
    """Returns the place after them."""
    count = uint64(len(values))
    if saves:
        for k in range(count):
            saved[at + k] = values[k]
    else:
        for k in range(count):
            values[k] = saved[at + k]
    return at + count
