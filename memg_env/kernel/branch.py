"""Branch and bound over the switches that the agent leaves to the env."""

from typing import NamedTuple

import numpy as np

from memg_env.kernel.jit import inline
from memg_env.kernel.simplex import TOLERANCE_KW, Floats, Indices, LinearProgram, solve


class Search(NamedTuple):
    switches: Indices  # [switch, 2]: two columns, of which at most one may be positive
    path: Indices  # [depth, 2]: the switch branched on, and which of its columns is closed
    closed_upper: Floats  # [depth]: that column's own upper bound
    best_x: Floats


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
                _close(lp, search, depth, 0)
                depth += 1
                continue
            if cost < best_cost:
                best_cost = cost
                for j in range(len(lp.x)):
                    search.best_x[j] = lp.x[j]
        while depth > 0:
            switch, closed = path[depth - 1, 0], path[depth - 1, 1]
            lp.upper[switches[switch, closed]] = search.closed_upper[depth - 1]
            if closed == 0:
                _close(lp, search, depth - 1, 1)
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
    for switch in range(len(switches)):
        if min(lp.x[switches[switch, 0]], lp.x[switches[switch, 1]]) > TOLERANCE_KW:
            return switch
    return -1


@inline
def _close(lp: LinearProgram, search: Search, depth: int, which: int) -> None:
    column = search.switches[search.path[depth, 0], which]
    search.path[depth, 1] = which
    search.closed_upper[depth] = lp.upper[column]
    lp.upper[column] = 0.0
