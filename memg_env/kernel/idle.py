"""Ordinary operation: how the env runs the devices whose action is exactly 0.

**Units** follow demand. The LP dispatches them by price, with the cost of a start spread over a
day's running. Beyond the load that the plant can be relied on to take, they run only if needed.
One that is slow to come back keeps running in reserve, while the rest of the plant may fall short.

**Stores** stand by. They give what would go unserved, and take what would be dumped. Later they
return to their level, as far as that starts no unit and raises no billed peak. For a level that
is due, they begin to charge as early as the plant's supply may need.

**Rooms** and other flexible loads take more than they ask for, where a unit must make it.

Each `offer` changes the bounds and costs of the solved LP for a further attempt; see `dispatch.py`.
All weights are multiples of a request's bonus.
"""

import numpy as np

from memg_env.kernel.arrays import Program
from memg_env.kernel.jit import inline
from memg_env.utils.array_types import Floats

IF_NEEDED = 1e-2  # on a unit's overrun: above any price, and below any request
GIVING = 20.0  # on what a store gives unasked: it serves no request, even through a heat pump
TAKING = 10 * GIVING  # a battery serves a load before a CHP does whose heat nobody wants
SWITCHING = 20 * TAKING  # a unit runs until the stores are full, and rests until they are empty
HOLDING = 100 * TAKING  # on a unit's reserve, so that stores take all that it makes
MARGIN = 0.2  # of a store's range: this near to a limit, it counts as full or empty for that


@inline
def look_ahead(program: Program, actions: Floats, later_inputs: Floats) -> None:
    """Before `place_requests`: the level that an idle store asks for. Due levels are published."""
    for index in range(len(actions)):
        rule, floor = program.actions[index], 0.0
        stock = program.stock_rules[rule["stock"]]
        steps = min(rule["lead_steps"], len(later_inputs)) * (actions[index] == 0.0)
        for ahead in range(steps):
            floor = max(floor, stock["due_scale"] * later_inputs[ahead, stock["due_input"]])
        rule["idle_floor"] = floor if floor > 0.0 else -np.inf


@inline
def follow_demand(program: Program) -> None:
    """After `place_requests`: an idle unit's two columns are no request, but its to dispatch."""
    lp, columns = program.lp, program.search.columns
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["load_limits"] == 0:
            continue
        load, overrun, is_idle = rule["positive"], rule["overrun"], rule["is_idle"] > 0
        columns[load]["request"], columns[overrun]["request"] = 1.0 - is_idle, is_idle - 1.0
        program.bonus_shares[load] = rule["load_share"] - is_idle
        program.bonus_shares[overrun] = rule["overrun_share"] + is_idle * (1.0 - IF_NEEDED)
        if is_idle:
            most_kw = lp.requests[load]["limit"]
            for k in range(rule["load_limits"]):
                most_kw = min(most_kw, program.work[rule["first_limit"] + k])
            lp.upper[load] = lp.requests[load]["asked"] = max(most_kw, 0.0)
            lp.requests[load]["ceiling"] = 0.0
        if rule["reserves"]:
            rule["reserve_kw"] = _reserve_kw(program, index) if is_idle else 0.0


@inline
def _reserve_kw(program: Program, index: int) -> float:
    """No more than it can keep, though a unit that runs may always stay at its minimum load."""
    lp, rule, kw = program.lp, program.actions[index], 0.0
    for k in range(rule["reserves"]):
        kw = max(kw, program.work[rule["first_limit"] + rule["load_limits"] + k])
    if kw <= 0.0:
        return 0.0
    kw = min(max(kw, rule["min_load_kw"]), lp.upper[rule["positive"]])
    if kw < rule["min_load_kw"]:
        kw = rule["min_load_kw"] * (lp.upper[rule["start"]] <= lp.tolerance_kw)
    return kw


@inline
def is_in_reserve(program: Program, index: int) -> bool:
    """Whether its reserve is what sets the unit's load."""
    lp, rule = program.lp, program.actions[index]
    miss_kw = abs(lp.x[rule["positive"]] - rule["reserve_kw"])
    return bool(rule["reserve_kw"] > 0.0 and miss_kw <= lp.tolerance_kw)


@inline
def lacks_reserve(program: Program) -> bool:
    lp, found = program.lp, False
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["reserve_kw"] > 0.0:
            kw = min(rule["reserve_kw"], lp.requests[rule["positive"]]["limit"])
            found |= lp.x[rule["positive"]] + lp.x[rule["overrun"]] < kw - lp.tolerance_kw
    return found


@inline
def hold_reserves(program: Program, viable: Floats, bonus: float) -> None:
    """Other sources give way to idle units' reserves, and then stores and rooms take the rest.

    No request is met less well than it was, and no penalty grows.
    """
    lp = program.lp
    for j in range(program.plain_columns, program.penalty_end):
        lp.lower[j] = lp.upper[j] = lp.x[j]
    for index in range(len(program.actions)):
        rule = program.actions[index]
        positive, negative = rule["positive"], rule["negative"]
        if rule["is_idle"] and rule["load_limits"]:
            kw = min(rule["reserve_kw"], lp.requests[positive]["limit"])
            if lp.x[positive] >= kw:
                lp.lower[positive] = kw
            else:
                lp.upper[positive], lp.cost[positive] = kw, -HOLDING * bonus
            continue
        if rule["load_limits"]:
            lp.upper[rule["overrun"]] = lp.x[rule["overrun"]]
        for j in (positive, negative):
            lp.lower[j] = min(lp.x[j], lp.requests[j]["asked"])
            lp.upper[j] = max(lp.x[j], lp.requests[j]["asked"])
        for j, other in ((positive, negative), (negative, positive)):
            is_free = j == other or lp.lower[other] <= lp.tolerance_kw
            is_met = lp.x[j] >= lp.requests[j]["asked"] - lp.tolerance_kw
            if rule["is_idle"] and is_free and is_met and _takes(program, index, j):
                lp.upper[other] = 0.0
                _offer(program, index, j, viable, bonus)
                lp.lower[j] = min(lp.x[j], lp.upper[j])


@inline
def _is_locked_out(program: Program) -> bool:
    """Whether a unit that may be missed is in its down time, or begins it."""
    lp, found = program.lp, False
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["is_idle"] and rule["reserves"] and rule["start"] != rule["stop"]:
            load_kw = lp.x[rule["positive"]] + lp.x[rule["overrun"]]
            found |= max(load_kw, lp.upper[rule["start"]]) <= lp.tolerance_kw
    return found


@inline
def spread_start_costs(program: Program) -> None:
    """An idle unit switches if a day at the present prices would repay a start and a stop."""
    for index in range(len(program.actions)):
        rule = program.actions[index]
        program.lp.cost[rule["start"]] += rule["is_idle"] * rule["start_change"]
        program.lp.cost[rule["stop"]] += rule["is_idle"] * rule["stop_change"]


@inline
def resist_switching(program: Program, bonus: float) -> None:
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["is_idle"] and rule["start"] != rule["stop"]:
            program.lp.cost[rule["start"]] += SWITCHING * bonus
            program.lp.cost[rule["stop"]] += SWITCHING * bonus


@inline
def is_left_wanting(program: Program) -> bool:
    """Whether a thermostat or a due level gets less than it asks for, perhaps as a unit is off."""
    lp, found = program.lp, False
    for index in range(len(program.actions)):
        rule = program.actions[index]
        for j in (rule["positive"], rule["negative"]):
            is_short = lp.x[j] < lp.requests[j]["asked"] - program.near_miss_kw
            found |= is_short and rule["is_idle"] > 0 and _takes(program, index, j)
    return found


@inline
def _takes(program: Program, index: int, column: int) -> bool:
    """Whether it is a store's charge, or the power of a flexible load."""
    rule = program.actions[index]
    return bool(rule["positive_takes"] if column == rule["positive"] else rule["negative_takes"])


@inline
def standby_kw(program: Program, index: int, column: int, viable: Floats) -> float:
    """The most that one of an action's flows can run unasked."""
    rule, most_kw = program.actions[index], program.lp.requests[column]["limit"]
    if not rule["stands_by"]:
        return most_kw if _takes(program, index, column) else 0.0
    drifted = rule["retention"] * program.stocks[rule["stock"]] + viable[index, 2]
    if column == rule["positive"]:
        return min(most_kw, (viable[index, 1] - drifted) / rule["fill_gain"])
    return min(most_kw, (drifted - viable[index, 0]) / rule["drain_gain"])


@inline
def _offer(program: Program, index: int, column: int, viable: Floats, bonus: float) -> None:
    """Its request is then met in full, and it may run beyond that at a cost."""
    lp, weight = program.lp, TAKING if _takes(program, index, column) else GIVING
    lp.lower[column] = asked_kw = lp.requests[column]["asked"]
    lp.upper[column] = max(standby_kw(program, index, column, viable), asked_kw)
    lp.cost[column] = weight * bonus * program.actions[index]["standby_share"]


@inline
def offer_standby(program: Program, viable: Floats, bonus: float, is_strict: bool) -> bool:
    """Let idle devices whose requests are met exceed them. Returns whether any can.

    If it `is_strict`, no penalty may be paid, so a store's request for a due level must be met.
    """
    lp, is_offered = program.lp, False
    for index in range(len(program.actions)):
        rule = program.actions[index]
        positive, negative = rule["positive"], rule["negative"]
        for j, other in ((positive, negative), (negative, positive)):
            if not rule["is_idle"] or (j != other and lp.x[other] > lp.tolerance_kw):
                continue
            asked_kw = lp.requests[j]["asked"]
            is_met = lp.x[j] >= asked_kw - lp.tolerance_kw
            is_due = is_strict and rule["stands_by"] > 0 and j == positive
            has_room = standby_kw(program, index, j, viable) > asked_kw + lp.tolerance_kw
            if has_room and (is_met or is_due):
                _offer(program, index, j, viable, bonus)
                if is_strict and rule["stands_by"]:
                    kw = max(_within_margins_kw(program, index, j, viable), asked_kw)
                    lp.upper[j] = min(lp.upper[j], kw)
                is_offered = True
    return is_offered


@inline
def _within_margins_kw(program: Program, index: int, column: int, viable: Floats) -> float:
    """As far as a store goes to spare a unit a start or a stop. The rest is for what is forced."""
    rule = program.actions[index]
    stock = program.stock_rules[rule["stock"]]
    margin = MARGIN * (stock["maximum"] - stock["minimum"])
    drifted = rule["retention"] * program.stocks[rule["stock"]] + viable[index, 2]
    room: float = (stock["maximum"] - margin - drifted) / rule["fill_gain"]
    content = drifted - max(stock["minimum"] + margin, rule["idle_floor"])
    return room if column == rule["positive"] else content / rule["drain_gain"]


@inline
def insist_on_requests(program: Program, viable: Floats, bonus: float) -> None:
    """Meet thermostats and due levels in full. Rooms and stores take what that leaves over."""
    lp = program.lp
    for index in range(len(program.actions)):
        rule = program.actions[index]
        positive, negative = rule["positive"], rule["negative"]
        for j, other in ((positive, negative), (negative, positive)):
            is_free = j == other or lp.upper[other] <= lp.tolerance_kw
            if rule["is_idle"] and is_free and _takes(program, index, j):
                unasked_kw = lp.lower[j]
                _offer(program, index, j, viable, bonus)
                lp.lower[j] = min(max(lp.lower[j], unasked_kw), lp.upper[j])


@inline
def keep_unasked(program: Program) -> None:
    """For a further attempt: what devices give or take beyond their requests stays."""
    lp = program.lp
    for index in range(len(program.actions)):
        for j in (program.actions[index]["positive"], program.actions[index]["negative"]):
            if lp.x[j] > lp.upper[j] + lp.tolerance_kw:
                lp.lower[j] = lp.upper[j] = lp.x[j]


@inline
def close_a_way(program: Program) -> bool:
    """Where a device took the offer both ways at once, withdraw the lesser. Returns if one did."""
    lp, is_closed = program.lp, False
    for index in range(len(program.actions)):
        one, other = program.actions[index]["positive"], program.actions[index]["negative"]
        if one != other and min(lp.x[one], lp.x[other]) > lp.tolerance_kw:
            j = one if lp.x[one] < lp.x[other] else other
            is_closed |= lp.upper[j] > lp.lower[j]
            lp.upper[j] = lp.lower[j]
    return is_closed


@inline
def offer_returns(program: Program, viable: Floats, lent: Floats, bonus: float) -> bool:
    """Let stores return to their levels, with the same units and peaks. Returns if any can."""
    lp, is_offered = program.lp, False
    for index in range(len(program.actions)):
        rule = program.actions[index]
        fills = lent[index] > 0.0
        j = rule["positive"] if fills else rule["negative"]
        other = rule["negative"] if fills else rule["positive"]
        if lent[index] == 0.0 or max(lp.upper[other], lp.upper[j]) > lp.tolerance_kw:
            continue
        if not fills and _is_locked_out(program):  # the store stands in for that unit
            continue
        wanted_kw = abs(lent[index]) / (rule["fill_gain"] if fills else rule["drain_gain"])
        lp.upper[j] = max(min(wanted_kw, standby_kw(program, index, j, viable)), 0.0)
        lp.cost[j] = -max(rule["return_price"], 1e-8 * bonus) / rule["standby_share"]
        is_offered |= lp.upper[j] > 0.0
    for j in range(len(lp.x) * is_offered):
        if program.search.columns[j]["is_kept"]:
            lp.lower[j] = lp.upper[j] = lp.x[j]
    return is_offered


@inline
def note_lending(program: Program, lent: Floats) -> None:
    """Keep account of how far below its own level each idle store is left, or above."""
    lp = program.lp
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if not (rule["is_idle"] and rule["stands_by"]):
            continue
        positive, negative = rule["positive"], rule["negative"]
        gain = rule["fill_gain"] * lp.x[positive] - rule["drain_gain"] * lp.x[negative]
        asked = rule["fill_gain"] * min(lp.x[positive], lp.requests[positive]["asked"])
        asked -= rule["drain_gain"] * min(lp.x[negative], lp.requests[negative]["asked"])
        repaid = min(max(asked, min(lent[index], 0.0)), max(lent[index], 0.0))
        left = lent[index] - repaid - (gain - asked)
        lent[index] = left * (abs(left) > program.stock_rules[rule["stock"]]["negligible"])
    lent[-1] = 1.0


@inline
def hand_back(lent: Floats, actions: Floats, step: int) -> bool:
    """An agent that acts takes its store over as it is. Returns whether any still has to return."""
    has_lent = False
    for index in range(len(actions)):
        lent[index] *= step > 0 and actions[index] == 0.0
        has_lent |= lent[index] != 0.0
    lent[-1] = has_lent
    return has_lent
