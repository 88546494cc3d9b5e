"""Unit commitment within a step: branch and bound over the on/off decisions left to the env."""

from typing import Any, NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from memg_env.kernel.jit import inline, scratch
from memg_env.kernel.linear_program import ACTION_ROUNDING, Indices, LinearProgram, Records
from memg_env.kernel.simplex import fix_column, iterate, start_cold
from memg_env.utils.array_types import Floats

TIE = 1e-14  # relative: of two branches this close the first stays, in whatever units
# The share of the bonus that a request still earns on what rounding took from it. The rest exceeds
# any price, so no branch gains by leaving a request short.
ROUNDED_SHARE = 0.9995
SAVED_NUMBERS = 4096  # of the solved LPs along the path; a deeper node's second branch restarts


# Records rather than several arrays, since each array adds to the time of a call from Python.
COLUMN = np.dtype(
    [
        ("unit", "f8"),  # what 1 counts as in the LP; see `simulator/program.py`
        ("request", "f8"),  # 1 for a request, -1 for an overrun
        ("on_branch", "f8"),  # the branch, 0 or 1, in which a binary is 1
        ("is_kept", "f8"),  # while idle stores return: other devices' binaries, and peaks
        ("root_upper", "f8"),
        ("best_x", "f8"),
    ]
)
NODE = np.dtype(
    [
        ("switch", "u4"),  # which is branched on
        ("branch", "u2"),  # the one that is open
        ("is_saved", "u2"),  # whether its solved LP is in `Search.saved`
        ("floor", "f8"),  # a branch costs at least this, plus what its pivots add
        ("lower", "f8"),  # the own bounds of the column that the branch changes
        ("upper", "f8"),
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
    return Search(pairs, columns, scratch(len(pairs), NODE), scratch(SAVED_NUMBERS))


@inline
def solve_with_switches(
    lp: LinearProgram, search: Search, basis: Indices, inverse: Floats, bonus: float, insists: bool
) -> bool:
    """Depth first. Most steps respect every switch at once, and take a single LP.

    Both branches of a node go on from its solved LP, and end once they cost more than the best.

    The costs hold a `bonus` for each kW of a request that is met. No branch wins by meeting them
    better than they were rounded. If it `insists`, a branch that fails is tried again from cold.
    """
    switches, path = search.switches, search.path
    depth = 0
    best_cost = np.inf  # of the incumbent
    requested_kw = rounding_kw = 0.0
    is_cold = must_restart = True
    has_room = False  # for rounding, since the last branch was entered
    while True:
        budget = np.inf if must_restart or insists else best_cost - path[depth - 1]["floor"]
        solved, was_given_room = iterate(lp, basis, inverse, must_restart, budget)
        must_restart, has_room = True, has_room or was_given_room
        is_cold = insists and not solved and not is_cold
        if is_cold:
            start_cold(basis, inverse, len(lp.x))
            continue
        if solved:
            conflict = _first_conflict(lp, search)
            if conflict < 0 and depth == 0:
                return True
            if depth == 0:
                requested_kw, rounding_kw = _note_requests(lp, search)
            cost, turnover, unmet_kw = 0.0, 0.0, requested_kw
            for j in range(len(lp.x)):
                cost += lp.cost[j] * lp.x[j]
                turnover += abs(lp.cost[j] * lp.x[j])
                unmet_kw -= search.columns[j]["request"] * lp.x[j]
            floor = cost - bonus * rounding_kw
            # Room that only this branch needs counts against it, like a request left short.
            for j in range(len(lp.x) * has_room):
                cost += 2 * (1 - ROUNDED_SHARE) * bonus * _beyond_request(lp, search, j)
            cost -= ROUNDED_SHARE * bonus * min(unmet_kw, rounding_kw)
            is_better = cost < best_cost - TIE * turnover
            if is_better and conflict >= 0:
                path[depth]["switch"], path[depth]["floor"] = conflict, floor
                must_restart = _enter(lp, search, basis, inverse, depth, 0, has_room)
                has_room = False
                depth += 1
                continue
            if is_better:
                best_cost = cost
                for j in range(len(lp.x)):
                    search.columns[j]["best_x"] = lp.x[j]
        while depth > 0:
            node = path[depth - 1]
            column = switches[node["switch"], node["branch"]]
            lp.lower[column], lp.upper[column] = node["lower"], node["upper"]
            if node["branch"] == 0:
                must_restart = _enter(lp, search, basis, inverse, depth - 1, 1, has_room)
                has_room = False
                break
            depth -= 1
        if depth == 0:
            if best_cost == np.inf:
                return False
            for j in range(len(lp.x)):
                lp.x[j] = search.columns[j]["best_x"]
            return True


@inline
def _beyond_request(lp: LinearProgram, search: Search, j: int) -> float:
    column = search.columns[j]
    return max(lp.x[j] - column["root_upper"], 0.0) if column["request"] > 0.0 else 0.0


@inline
def _note_requests(lp: LinearProgram, search: Search) -> tuple[float, float]:
    """Returns their sum, and how far rounding may have moved it."""
    requested_kw, rounding_kw = 0.0, 0.0
    for j in range(len(lp.x)):
        search.columns[j]["root_upper"] = lp.upper[j]
        if search.columns[j]["request"] > 0.0 and lp.upper[j] > 0.0:
            requested_kw += lp.upper[j]
            rounding_kw += max(
                lp.requests[j]["ceiling"] - lp.upper[j], ACTION_ROUNDING * lp.upper[j]
            )
    return requested_kw, rounding_kw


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
    lp: LinearProgram,
    search: Search,
    basis: Indices,
    inverse: Floats,
    depth: int,
    branch: int,
    has_room: bool,
) -> bool:
    """Close one column of a switch, or fix a binary. Returns whether the simplex must restart."""
    if has_room:  # what another branch was given is not this one's
        for j in range(len(lp.x)):
            lp.upper[j] = min(lp.upper[j], search.columns[j]["root_upper"])
        for k in range(len(lp.rows)):
            lp.rows[k]["residual"] = 0.0
    node = search.path[depth]
    pair = search.switches[node["switch"]]
    column = pair[branch]
    node["branch"], node["lower"], node["upper"] = branch, lp.lower[column], lp.upper[column]
    is_on = pair[0] == pair[1] and branch == search.columns[column]["on_branch"]
    lp.lower[column] = lp.upper[column] = search.columns[column]["unit"] * is_on

    size = 3 * len(lp.x) + len(basis) * (len(basis) + 2)
    if branch == 0:
        node["is_saved"] = not has_room and (depth + 1) * size <= len(search.saved)
    if node["is_saved"]:
        _exchange(lp, basis, inverse, search.saved[depth * size :], branch == 0)
        fix_column(lp, basis, inverse, column)
    return not node["is_saved"]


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
    for k in range(len(basis)):
        at = _copy(inverse[k], saved, at, saves)


@inline
def _copy(values: NDArray[Any], saved: Floats, at: uint64, saves: bool) -> uint64:
    """Returns the place after them."""
    count = uint64(len(values))
    if saves:
        for k in range(count):
            saved[at + k] = values[k]
    else:
        for k in range(count):
            values[k] = saved[at + k]
    return at + count
