"""One step of one plant: project the requests, balance the carriers, move the stocks.

Balancing is an economic dispatch with unit commitment, under a lexicographic objective:

    min  PRIORITY² · penalised energy − PRIORITY · requests met + cost

The first two weights are in multiples of the step's dearest price.
"""

import numpy as np
from numpy import uint64

from memg_env.kernel.arrays import Program
from memg_env.kernel.branch import solve_with_switches
from memg_env.kernel.idle import (
    close_a_way,
    hold_reserves,
    insist_on_requests,
    is_left_wanting,
    keep_unasked,
    lacks_reserve,
    note_lending,
    offer_returns,
    offer_standby,
    resist_switching,
    spread_start_costs,
)
from memg_env.kernel.jit import cold, inline
from memg_env.kernel.linear_program import ACTION_ROUNDING, Indices, Records, restore_requests
from memg_env.kernel.second_solve import (
    has_near_miss,
    keep_solution,
    pin_requests,
    relax_terminal_bounds,
    restore_bounds,
    was_rounding,
)
from memg_env.kernel.simplex import start_cold
from memg_env.utils.array_types import Floats

# Serving a load outweighs following a request, which outweighs any price, by this factor each.
PRIORITY = 1e4
PRECEDENCE = 1e-3  # among requests, as a share of their bonus; it outweighs any price
EXCESS_ROUNDING = 1e-12  # of the size of an excess's terms
# The attempts at a step's LP, in their order; see `_next_attempt`.
PLAIN, PINNED, PENALISED, BUFFERED, BACKED_UP, SOFT_TERMINAL, RETURNING, INSISTING = range(8)
RESERVING, SOLVED, FAILED = 8, 9, 10


@inline
def evaluate(terms: Records, work: Floats) -> None:
    """Write each formula's value into its slot; see `TERM`."""
    total = 0.0
    for index in range(len(terms)):
        term = terms[index]
        value = term["scale"] * work[term["a"]] * work[term["b"]]
        total = total + value if term["keep"] else value
        work[term["slot"]] = total


@inline
def place_requests(program: Program, actions: Floats, viable: Floats) -> None:
    """Turn each action into an upper bound on one of its flows, and close the other.

    This is the action projection: a store's request is clipped so that its next level lies within
    the viable bounds, from which all that is due can still be reached.
    """
    lower, upper, requests = program.lp.lower, program.lp.upper, program.lp.requests
    for index in range(len(actions)):
        rule = program.actions[index]
        positive, negative = rule["positive"], rule["negative"]
        action = min(max(actions[index], -1.0), 1.0)
        max_fill_kw, max_drain_kw = upper[positive], upper[negative] * rule["two_sided"]
        requests[negative]["limit"], requests[positive]["limit"] = max_drain_kw, max_fill_kw
        rule["is_idle"] = action == 0.0
        fill_kw, drain_kw = max(action, 0.0) * max_fill_kw, max(-action, 0.0) * max_drain_kw
        if rule["idle"]:
            at_least, at_most = program.work[rule["idle"]], program.work[rule["idle"] + uint64(1)]
            idle_kw = min(max(at_least, min(at_most, 0.0), -max_drain_kw), max_fill_kw)
            net_kw = (1.0 - abs(action)) * idle_kw + fill_kw - drain_kw
            fill_kw, drain_kw = max(net_kw, 0.0), max(-net_kw, 0.0)
        if rule["binary"]:
            fill_kw = _all_or_nothing(program, positive, fill_kw)
            drain_kw = _all_or_nothing(program, negative, drain_kw)
        if rule["fill_gain"] > 0.0:
            drifted = rule["retention"] * program.stocks[rule["stock"]] + viable[index, 2]
            level = drifted + rule["fill_gain"] * fill_kw - rule["drain_gain"] * drain_kw
            level, limits = max(level, rule["idle_floor"]), program.stock_rules[rule["stock"]]
            if rule["miss_price"] > 0.0:
                change = min(max(level, limits["minimum"]), limits["maximum"]) - drifted
                kw = change / (rule["fill_gain"] if change > 0.0 else rule["drain_gain"])
                rule["unprojected_kw"] = min(kw, max_fill_kw)
            change = min(max(level, viable[index, 0]), viable[index, 1]) - drifted
            fill_kw = min(max(change, 0.0) / rule["fill_gain"], max_fill_kw)
            drain_kw = min(max(-change, 0.0) / rule["drain_gain"], max_drain_kw)
            if rule["has_corridor"]:
                rounding = limits["negligible"] / 2  # which alone causes no penalty
                below, above = viable[index, 0] - drifted, drifted - viable[index, 1]
                lower[positive] = min(max(below - rounding, 0.0) / rule["fill_gain"], fill_kw)
                lower[negative] = min(max(above - rounding, 0.0) / rule["drain_gain"], drain_kw)
                rule["forced_kw"] = min(max(below, 0.0) / rule["fill_gain"], fill_kw)
                rule["forced_kw"] -= min(max(above, 0.0) / rule["drain_gain"], drain_kw)
            else:
                below = max(limits["minimum"] - drifted, 0.0)
                below *= below > ACTION_ROUNDING * abs(limits["minimum"])  # rounding forces none
                lower[positive] = min(below / rule["fill_gain"], fill_kw)
            if rule["least"]:
                fill_kw, drain_kw = _at_minimum(program, index, viable, drifted, fill_kw, drain_kw)
            room = viable[index, 1] - drifted + rule["overdraft"]
            content = drifted - viable[index, 0] + rule["overdraft"]
            max_fill_kw = min(max(room, 0.0) / rule["fill_gain"], max_fill_kw)
            max_drain_kw = min(max(content, 0.0) / rule["drain_gain"], max_drain_kw)
        rounding_kw = ACTION_ROUNDING * max(fill_kw + drain_kw, rule["typical_kw"])
        may_fill = (fill_kw > 0.0) | ((rule["may_open"] > 0) & (drain_kw == 0.0))
        upper[negative] = requests[negative]["asked"] = drain_kw
        requests[negative]["ceiling"] = min(drain_kw + rounding_kw, max_drain_kw) * (drain_kw > 0.0)
        # Second, as a one-sided action names the same column twice.
        upper[positive] = requests[positive]["asked"] = fill_kw
        requests[positive]["ceiling"] = min(fill_kw + rounding_kw, max_fill_kw) * may_fill


@inline
def _at_minimum(
    program: Program, index: int, viable: Floats, drifted: float, fill_kw: float, drain_kw: float
) -> tuple[float, float]:
    """A request below the minimum power does nothing. So where the store must run, raise it."""
    rule = program.actions[index]
    limits, asked_kw = program.stock_rules[rule["stock"]], fill_kw + drain_kw
    least_fill, least_drain = program.work[rule["least"]], program.work[rule["least"] + uint64(1)]
    if drifted < viable[index, 0] - limits["negligible"]:
        fill_kw = max(fill_kw, min(least_fill, (limits["maximum"] - drifted) / rule["fill_gain"]))
    elif drifted > viable[index, 1] + limits["negligible"]:
        content_kw = (drifted - limits["minimum"]) / rule["drain_gain"]
        drain_kw = max(drain_kw, min(least_drain, content_kw))
    if fill_kw < least_fill:  # mere rounding forces no start
        program.lp.lower[rule["positive"]] = 0.0
    rule["is_raised"] = fill_kw + drain_kw > asked_kw
    return fill_kw, drain_kw


@inline
def _all_or_nothing(program: Program, column: int, kw: float) -> float:
    whole_kw = program.search.columns[column]["unit"]
    return whole_kw * (kw > whole_kw / 2)


@inline
def apply_caps(program: Program) -> None:
    """Cut the requests to their caps. Where not all can be met, the least laxity goes first."""
    lower, upper, requests = program.lp.lower, program.lp.upper, program.lp.requests
    for index in range(len(program.caps)):
        rule = program.caps[index]
        column, cap_kw = rule["column"], max(program.work[rule["cap"]], 0.0)
        upper[column] = requests[column]["asked"] = min(upper[column], cap_kw)
        requests[column]["ceiling"] = min(requests[column]["ceiling"], cap_kw)
        requests[column]["limit"] = min(requests[column]["limit"], cap_kw)
        lower[column] = min(lower[column], cap_kw)
        if rule["laxity"]:
            urgency = 1.0 / (2.0 + max(program.work[rule["laxity"]], -1.0))
            program.bonus_shares[column] = 1.0 + PRECEDENCE * (1.0 + urgency)


@inline
def balance(
    program: Program, basis: Indices, inverse: Floats, viable: Floats, lent: Floats, has_lent: bool
) -> bool:
    """Serve the loads, then follow the requests, then spend least."""
    lp, bonus = program.lp, set_plain_costs(program)

    # Nearly always the first attempt, without the penalised columns, is the last.
    attempt = PLAIN
    while attempt < SOLVED:
        for k in range(len(lp.rows)):
            lp.rows[k]["residual"] = 0.0
        if attempt >= PENALISED or not program.constant_matrix:
            start_cold(basis, inverse, len(lp.x))
        solved = solve_with_switches(
            lp, program.search, basis, inverse, bonus, attempt >= PENALISED
        )
        is_plain = attempt == PLAIN and solved and not has_lent
        is_plain = is_plain and not (
            program.has_inertia and (is_left_wanting(program) or lacks_reserve(program))
        )
        if is_plain and not has_near_miss(program):
            return True
        attempt = _next_attempt(program, attempt, solved, viable, lent, bonus)
    return attempt == SOLVED


@cold
def _next_attempt(
    program: Program, attempt: int, solved: bool, viable: Floats, lent: Floats, bonus: float
) -> int:
    """Set the LP up for the next attempt that may improve on this one, which otherwise stands."""
    if attempt == PLAIN and not solved:
        restore_requests(program.lp)
        open_penalties(program, PRIORITY * bonus)
        return PENALISED
    if attempt == PENALISED and not solved:
        return FAILED
    if solved and attempt in (INSISTING, BUFFERED, BACKED_UP) and close_a_way(program):
        return attempt
    if attempt not in (PLAIN, PENALISED):
        restore_bounds(program, solved and (attempt != PINNED or was_rounding(program)))
    keep_solution(program)
    if attempt == PLAIN and has_near_miss(program):
        pin_requests(program)
        return PINNED
    if attempt == RESERVING:
        attempt = SOLVED
    else:
        if _pays_penalty(program):
            attempt = _spare_penalties(program, attempt, viable, bonus)
        else:
            attempt = _tend_idle_devices(program, attempt, viable, lent, bonus)
        if attempt == SOLVED and lacks_reserve(program):
            set_plain_costs(program)
            hold_reserves(program, viable, bonus)
            return RESERVING
    if attempt == SOLVED:
        restore_bounds(program, True)
        note_lending(program, lent)
    return attempt


@inline
def _pays_penalty(program: Program) -> bool:
    found = False
    for j in range(program.plain_columns, program.penalty_end):
        found |= program.lp.x[j] > program.lp.tolerance_kw
    return found


@inline
def _spare_penalties(program: Program, attempt: int, viable: Floats, bonus: float) -> int:
    """Idle stores step in. Where they can spare every penalty, units keep on as they are."""
    if attempt == PENALISED and program.has_inertia:
        set_plain_costs(program)
        resist_switching(program, bonus)
        if offer_standby(program, viable, bonus, True):
            return BUFFERED
    if attempt < BACKED_UP:
        set_plain_costs(program)
        open_penalties(program, PRIORITY * bonus)
        if offer_standby(program, viable, bonus, False):
            return BACKED_UP
    keep_unasked(program)
    is_relaxed = attempt < SOFT_TERMINAL and relax_terminal_bounds(
        program, viable, PRIORITY * bonus
    )
    return SOFT_TERMINAL if is_relaxed else SOLVED


@inline
def _tend_idle_devices(
    program: Program, attempt: int, viable: Floats, lent: Floats, bonus: float
) -> int:
    """Stores return to their levels, and then a unit starts for a thermostat or a due level."""
    set_plain_costs(program)
    keep_unasked(program)
    if attempt < RETURNING and offer_returns(program, viable, lent, bonus):
        return RETURNING
    if attempt < INSISTING and program.has_inertia and is_left_wanting(program):
        insist_on_requests(program, viable, bonus)
        return INSISTING
    return SOLVED


@inline
def set_plain_costs(program: Program) -> float:
    """Price the columns, and close the penalised ones. Returns the bonus of a request."""
    lp, plain, penalty_end = program.lp, program.plain_columns, program.penalty_end
    dearest = 1e-100
    for j in program.priced:
        dearest = max(dearest, abs(program.prices[j]) if j < plain else 0.0)
    bonus = PRIORITY * dearest
    for j in range(plain):
        lp.cost[j] = program.prices[j] - bonus * program.bonus_shares[j]
    for j in range(uint64(plain), uint64(penalty_end)):
        lp.cost[j] = lp.upper[j] = 0.0
    if program.has_inertia:
        spread_start_costs(program)
    return bonus


@inline
def open_penalties(program: Program, weight: float) -> None:
    """In a step that is penalised anyway, a corridor forgives no rounding."""
    lp = program.lp
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["has_corridor"]:
            lp.lower[rule["positive"]] = max(rule["forced_kw"], 0.0)
            lp.lower[rule["negative"]] = max(-rule["forced_kw"], 0.0)
    for j in range(program.plain_columns, program.penalty_end):
        lp.cost[j] = weight * program.prices[j] / program.penalty_price
        lp.upper[j] = np.inf
    evaluate(program.unserved_caps, program.work)
    for j in range(program.plain_columns, program.penalty_end):
        lp.upper[j] = max(lp.upper[j], 0.0)


@inline
def find_excesses(program: Program) -> None:
    """Once the flows are known. Like `evaluate`, but no result is negative or mere rounding."""
    terms, work = program.excesses, program.work
    total = size = 0.0
    for index in range(len(terms)):
        term = terms[index]
        value = term["scale"] * work[term["a"]] * work[term["b"]]
        total = total + value if term["keep"] else value
        size = size + abs(value) if term["keep"] else abs(value)
        work[term["slot"]] = total if total > EXCESS_ROUNDING * size else 0.0


@inline
def settle(
    program: Program, stocks: Floats, start: Floats, day_ends: bool, episode_ends: bool
) -> tuple[float, float]:
    """Move the stocks and settle the targets that are due. Returns the cost and penalised kWh.

    At the episode's end, a stock's change from its level in `start` is paid at its end price.
    """
    cost, penalty_kwh = program.prices[len(program.flows)], 0.0
    for j in program.priced:
        cost += program.prices[j] * program.flows[j]
    for index in range(program.plain_columns, program.penalty_end):
        penalty_kwh += program.flows[index]
    cost, penalty_kwh = cost * program.step_hours, penalty_kwh * program.step_hours

    for j in program.rescaled:
        program.flows[j] /= program.search.columns[j]["unit"]
    evaluate(program.updates, program.work)
    missed_kwh = 0.0
    for index in range(len(stocks)):
        rule = program.stock_rules[index]
        level = min(max(program.next_stocks[index], rule["minimum"]), rule["maximum"])
        program.next_stocks[index] = stocks[index] = level
        missed_before_kwh = missed_kwh
        if rule["due_scale"] > 0.0:
            miss = rule["due_scale"] * program.inputs[rule["due_input"]] - level
            missed_kwh += miss * (miss > rule["negligible"])
        if rule["has_target"] and (day_ends if rule["daily"] else episode_ends):
            miss = rule["target"] - level if rule["may_exceed"] else abs(level - rule["target"])
            missed_kwh += miss * (miss > rule["negligible"])
            if not episode_ends:
                stocks[index] = rule["target"]
        if missed_kwh > missed_before_kwh:
            cost += rule["surcharge"] * (missed_kwh - missed_before_kwh)
        if episode_ends:
            cost -= end_price(program, index, level - start[index]) * (level - start[index])
    return cost + program.penalty_price * missed_kwh, penalty_kwh + missed_kwh


@inline
def end_price(program: Program, index: int, change: float) -> float:
    """What each unit of a stock's `change` over the episode is worth."""
    rule = program.stock_rules[index]
    place = rule["shortfall_input"] if change < 0.0 else rule["surplus_input"]
    price: float = program.inputs[place] if rule["has_end_prices"] else 0.0
    return price
