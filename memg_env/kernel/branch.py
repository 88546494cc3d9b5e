"""Branch and bound over the switches and binaries that the agent leaves to the env."""

from typing import NamedTuple

import numpy as np

from memg_env.array_types import Floats
from memg_env.kernel.jit import inline
from memg_env.kernel.simplex import TOLERANCE_KW, Indices, LinearProgram, solve


class Search(NamedTuple):
    # [switch, 2]: two columns, of which at most one may be positive; or a binary column, twice.
    switches: Indices
    path: Indices  # [depth, 2]: the switch branched on, and which branch is open
    own_bounds: Floats  # [depth, 2]: those of the column that the branch has changed
    best_x: Floats


def new_search(switches: list[tuple[int, int]], columns: int) -> Search:
    pairs = np.array(switches, np.uint32).reshape(-1, 2)
    return Search(pairs, np.zeros_like(pairs), np.zeros(pairs.shape), np.zeros(columns))


@inline
def solve_with_switches(lp: LinearProgram, search: Search, basis: Indices, inverse: Floats) -> bool:
    """Depth first. Most steps respect every switch at once, and take a single LP."""
    switches, path = search.switches, search.path
    depth, best_cost = 0, np.inf
    while True:
        if solve(lp, basis, inverse):
            conflict = _first_conflict(lp, switches)
            if conflict < 0 and depth == 0:
                return True
            cost = 0.0
            for j in range(len(lp.x)):
                cost += lp.cost[j] * lp.x[j]
            if cost < best_cost and conflict >= 0:
                path[depth, 0] = conflict
                _enter(lp, search, depth, 0)
                depth += 1
                continue
            if cost < best_cost:
                best_cost = cost
                for j in range(len(lp.x)):
                    search.best_x[j] = lp.x[j]
        while depth > 0:
            switch, branch = path[depth - 1, 0], path[depth - 1, 1]
            lp.lower[switches[switch, branch]] = search.own_bounds[depth - 1, 0]
            lp.upper[switches[switch, branch]] = search.own_bounds[depth - 1, 1]
            if branch == 0:
                _enter(lp, search, depth - 1, 1)
                break
            depth -= 1
        if depth == 0:
            if best_cost == np.inf:
                return False
            for j in range(len(lp.x)):
                lp.x[j] = search.best_x[j]
            return True


@inline
def _first_conflict(lp: LinearProgram, switches: Indices) -> int:
    """Binaries that are within the tolerance are rounded on the way."""
    for switch in range(len(switches)):
        first, second = switches[switch, 0], switches[switch, 1]
        other = 1.0 - lp.x[first] if first == second else lp.x[second]
        if min(lp.x[first], other) > TOLERANCE_KW:
            return switch
        if first == second:
            lp.x[first] = lp.x[first] > 0.5
    return -1


@inline
def _enter(lp: LinearProgram, search: Search, depth: int, branch: int) -> None:
    """Close one column of a switch. A binary is first set to 1, then to 0."""
    pair = search.switches[search.path[depth, 0]]
    column = pair[branch]
    search.path[depth, 1] = branch
    search.own_bounds[depth, 0], search.own_bounds[depth, 1] = lp.lower[column], lp.upper[column]
    lp.lower[column] = lp.upper[column] = pair[0] == pair[1] and branch == 0
