"""One step of one plant: clip the requests, balance the carriers, move the stocks."""

import numpy as np

from memg_env.array_types import Floats
from memg_env.kernel.arrays import Program, Records
from memg_env.kernel.branch import solve_with_switches
from memg_env.kernel.jit import inline
from memg_env.kernel.linear_program import Indices
from memg_env.kernel.rounding import ACTION_ROUNDING
from memg_env.kernel.simplex import start_cold

# Serving a load outweighs following a request, which outweighs any price, by this factor each.
PRIORITY = 1e4
PLAIN, PINNED, PENALISED = range(3)  # the attempts at a step's LP


@inline
def evaluate(terms: Records, work: Floats) -> None:
    total = 0.0
    for index in range(len(terms)):
        term = terms[index]
        value = term["scale"] * work[term["a"]] * work[term["b"]]
        total = total + value if term["keep"] else value
        work[term["slot"]] = total


@inline
def place_requests(program: Program, actions: Floats, reach: Floats) -> None:
    """Turn each action into an upper bound on one of its flows, and close the other."""
    lower, upper, leeway = program.lp.lower, program.lp.upper, program.lp.leeway
    for index in range(len(actions)):
        rule = program.actions[index]
        positive, negative = rule["positive"], rule["negative"]
        action = min(max(actions[index], -1.0), 1.0)
        max_fill_kw, max_drain_kw = upper[positive], upper[negative] * rule["two_sided"]
        fill_kw, drain_kw = max(action, 0.0) * max_fill_kw, max(-action, 0.0) * max_drain_kw
        if rule["binary"]:
            fill_kw = program.search.units[positive] * (
                fill_kw > program.search.units[positive] / 2
            )
            drain_kw = program.search.units[negative] * (
                drain_kw > program.search.units[negative] / 2
            )
        if rule["fill_gain"] > 0.0:
            drifted = rule["retention"] * program.stocks[rule["stock"]] + reach[index, 2]
            level = drifted + rule["fill_gain"] * fill_kw - rule["drain_gain"] * drain_kw
            change = min(max(level, reach[index, 0]), reach[index, 1]) - drifted
            fill_kw = min(max(change, 0.0) / rule["fill_gain"], max_fill_kw)
            drain_kw = min(max(-change, 0.0) / rule["drain_gain"], max_drain_kw)
            below_minimum = max(program.stock_rules[rule["stock"]]["minimum"] - drifted, 0.0)
            lower[positive] = min(below_minimum / rule["fill_gain"], fill_kw)
        upper[negative] = drain_kw
        upper[positive] = fill_kw  # second, as a one-sided action names the same column twice
        rounding_kw = ACTION_ROUNDING * max(fill_kw + drain_kw, rule["typical_kw"])
        leeway[negative] = min(rounding_kw, max_drain_kw - drain_kw)
        leeway[positive] = min(rounding_kw, max_fill_kw - fill_kw)


@inline
def balance(program: Program, basis: Indices, inverse: Floats) -> bool:
    """Serve the loads, then follow the requests, then spend least."""
    lp, plain, penalty_end = program.lp, program.plain_columns, program.penalty_end
    dearest = 1e-100
    for j in range(plain):
        dearest = max(dearest, abs(program.prices[j]))
    bonus = PRIORITY * dearest
    for j in range(plain):
        lp.cost[j] = program.prices[j] - bonus * program.bonus_shares[j]
    for j in range(plain, penalty_end):
        lp.cost[j] = lp.upper[j] = 0.0

    # Nearly always the first attempt, without the penalised columns, is the last.
    attempt = PLAIN
    while True:
        for k in range(len(lp.forgiven)):
            lp.forgiven[k] = 0.0
        if attempt == PENALISED:
            _open_penalties(program, PRIORITY * bonus)
        if attempt == PENALISED or not program.constant_matrix:
            start_cold(basis, inverse, len(lp.x))
        solved = solve_with_switches(lp, program.search, basis, inverse, bonus)
        if attempt == PLAIN and solved and _has_near_miss(program):
            _pin_requests(program)
            attempt = PINNED
        elif attempt == PINNED:
            for j in range(len(lp.x)):
                lp.lower[j], lp.upper[j] = program.unpinned[0, j], program.unpinned[1, j]
                lp.x[j] = lp.x[j] if solved else program.unpinned[2, j]
            return True
        elif solved or attempt == PENALISED:
            return solved
        else:
            attempt = PENALISED


@inline
def _open_penalties(program: Program, weight: float) -> None:
    lp = program.lp
    for j in range(program.plain_columns, program.penalty_end):
        lp.cost[j] = weight * program.prices[j] / program.penalty_price
        lp.upper[j] = np.inf
    evaluate(program.unserved_caps, program.work)
    for j in range(program.plain_columns, program.penalty_end):
        lp.upper[j] = max(lp.upper[j], 0.0)


@inline
def _has_near_miss(program: Program) -> bool:
    """Whether the rounding of other requests has cut into one that a stock would remember."""
    lp, found = program.lp, False
    for j in program.remembered:
        miss_kw = abs(_wanted_kw(program, j) - lp.x[j])
        found |= (miss_kw > lp.tolerance_kw) & (miss_kw < program.near_miss_kw)
    return found


@inline
def _wanted_kw(program: Program, column: int) -> float:
    """All of a request, and none of an overrun."""
    return program.lp.upper[column] if program.search.requests[column] > 0.0 else 0.0


@inline
def _pin_requests(program: Program) -> None:
    """Insist on such requests, under the same on/off decisions, so that the others give way."""
    lp, switches = program.lp, program.search.switches
    for j in range(len(lp.x)):
        program.unpinned[0, j], program.unpinned[1, j] = lp.lower[j], lp.upper[j]
        program.unpinned[2, j] = lp.x[j]
    for j in program.remembered:
        if abs(_wanted_kw(program, j) - lp.x[j]) < program.near_miss_kw:
            lp.lower[j] = lp.upper[j] = _wanted_kw(program, j)
            lp.leeway[j] = 0.0
    for switch in range(len(switches)):
        first, second = switches[switch, 0], switches[switch, 1]
        if first == second:
            lp.lower[first] = lp.upper[first] = lp.x[first]
        elif lp.x[first] + lp.x[second] > 0.0:
            lp.upper[first if lp.x[first] < lp.x[second] else second] = 0.0


@inline
def settle(
    program: Program, stocks: Floats, day_ends: bool, episode_ends: bool
) -> tuple[float, float]:
    """Move the stocks and settle the targets that are due. Returns the cost and penalised kWh."""
    cost, penalty_kwh = program.prices[len(program.flows)], 0.0
    for index in range(len(program.flows)):
        cost += program.prices[index] * program.flows[index]
    for index in range(program.plain_columns, program.penalty_end):
        penalty_kwh += program.flows[index]
    cost, penalty_kwh = cost * program.step_hours, penalty_kwh * program.step_hours

    for j in program.rescaled:
        program.flows[j] /= program.search.units[j]
    evaluate(program.updates, program.work)
    for index in range(len(stocks)):
        rule = program.stock_rules[index]
        level = min(max(program.next_stocks[index], rule["minimum"]), rule["maximum"])
        program.next_stocks[index] = stocks[index] = level
        if day_ends and rule["has_target"] and (episode_ends or rule["daily"]):
            miss = abs(level - rule["target"])
            if miss > rule["negligible"]:
                cost += program.penalty_price * miss
                penalty_kwh += miss
            if not episode_ends:
                stocks[index] = rule["target"]
    return cost, penalty_kwh
