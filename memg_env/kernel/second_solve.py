"""The two cases in which a step's LP is solved a second time, under other bounds.

**Pinned requests.** If a supply's request is a hair too low, the LP may as well charge a store a
hair less. The store remembers that, and such errors would add up. So the step is solved again with
the store's request fixed. Units of nearly equal yield magnify such an error many times. A larger
miss is therefore pinned too, but that stands only if no other request loses more than its rounding.

**Soft terminal constraints.** The action projection holds back what a store needs for its target.
In an outage that energy may be worth more to a load. So in a step that is penalised anyway, the
clipped part of a request is offered again, at the price of the miss that it causes. It is thus used
only where it spares a dearer penalty.
"""

from memg_env.kernel.arrays import Program
from memg_env.kernel.jit import inline
from memg_env.utils.array_types import Floats

MAGNIFIED = 1e-2  # of a flow's upper bound: the largest miss that may stem from rounding


@inline
def has_near_miss(program: Program) -> bool:
    """Whether the rounding of other requests may have cut into one that a stock would remember."""
    lp, found = program.lp, False
    for j in program.remembered:
        miss_kw = abs(_wanted_kw(program, j) - lp.x[j])
        is_near = (miss_kw > lp.tolerance_kw) & (miss_kw < _near_kw(program, j))
        found |= is_near and program.search.columns[j]["request"] != 0.0
    return found


@inline
def _near_kw(program: Program, column: int) -> float:
    return max(program.near_miss_kw, MAGNIFIED * program.lp.upper[column])


@inline
def _wanted_kw(program: Program, column: int) -> float:
    """All of a request, and none of an overrun."""
    return program.lp.upper[column] if program.search.columns[column]["request"] > 0.0 else 0.0


@inline
def pin_requests(program: Program) -> None:
    """Insist on such requests, under the same on/off decisions, so that the others give way."""
    lp, switches = program.lp, program.search.switches
    for j in program.remembered:
        is_near = abs(_wanted_kw(program, j) - lp.x[j]) < _near_kw(program, j)
        if is_near and program.search.columns[j]["request"] != 0.0:
            lp.lower[j] = lp.upper[j] = _wanted_kw(program, j)
            lp.requests[j]["ceiling"] = 0.0
    for switch in range(len(switches)):
        first, second = switches[switch, 0], switches[switch, 1]
        if first == second:
            lp.lower[first] = lp.upper[first] = lp.x[first]
        elif lp.x[first] + lp.x[second] > 0.0:
            lp.upper[first if lp.x[first] < lp.x[second] else second] = 0.0


@inline
def was_rounding(program: Program) -> bool:
    """After the pinned solve: whether the other requests lost no more than rounding to it.

    Only their sum counts, as two of equal price may have changed places.
    """
    lp, gained_kw, lost_kw = program.lp, 0.0, 0.0
    for j in range(len(lp.x)):
        change_kw = program.search.columns[j]["request"] * (lp.x[j] - program.earlier_solve[2, j])
        if lp.lower[j] == lp.upper[j]:
            gained_kw = max(gained_kw, change_kw)
        else:
            lost_kw -= change_kw
    return min(gained_kw, lost_kw) < program.near_miss_kw


@inline
def relax_terminal_bounds(program: Program, viable: Floats, weight: float) -> bool:
    """Offer the clipped requests, if there are any.

    `weight` is the LP's cost of the lowest penalty. Each of these flows stays at least where it is.
    """
    lp, is_offered = program.lp, False
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["miss_price"] == 0.0:
            continue
        if rule["is_idle"]:  # it offers all that it holds
            level = rule["retention"] * program.stocks[rule["stock"]] + viable[index, 2]
            content = max(level - program.stock_rules[rule["stock"]]["minimum"], 0.0)
            rule["unprojected_kw"] = -content / rule["drain_gain"]
        fills = rule["unprojected_kw"] > 0.0
        column = rule["positive"] if fills else rule["negative"]
        other = rule["negative"] if fills else rule["positive"]
        offered_kw = min(abs(rule["unprojected_kw"]), lp.requests[column]["limit"])
        is_clipped = offered_kw > lp.upper[column] + lp.tolerance_kw
        is_used_up = max(lp.upper[column] - lp.x[column], lp.x[other]) <= lp.tolerance_kw
        if is_clipped and is_used_up and lp.lower[other] == 0.0:
            lp.lower[column], lp.upper[column] = lp.x[column], offered_kw
            lp.upper[other] = 0.0
            miss_kwh = rule["fill_gain"] if fills else rule["drain_gain"]
            price = rule["miss_price"] * miss_kwh / program.step_hours
            lp.cost[column] = weight * price / program.penalty_price
            is_offered = True
    return is_offered


@inline
def keep_solution(program: Program) -> None:
    lp = program.lp
    for j in range(len(lp.x)):
        program.earlier_solve[0, j], program.earlier_solve[1, j] = lp.lower[j], lp.upper[j]
        program.earlier_solve[2, j] = lp.x[j]


@inline
def restore_bounds(program: Program, is_solved: bool) -> None:
    """After a second solve. If that has failed, the earlier solution stands."""
    lp = program.lp
    for j in range(len(lp.x)):
        lp.lower[j], lp.upper[j] = program.earlier_solve[0, j], program.earlier_solve[1, j]
        lp.x[j] = lp.x[j] if is_solved else program.earlier_solve[2, j]
