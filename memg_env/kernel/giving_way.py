"""Letting a store's guard give way in a step that is penalised anyway.

The guard holds back what a store needs for its target. In an outage that energy may be worth more
to a load. So the part of a request that the guard has clipped is offered again, at the price of the
miss that it causes. It is thus used only where it spares a dearer penalty.
"""

from memg_env.kernel.arrays import Program
from memg_env.kernel.jit import seldom


@seldom
def offer_clipped(program: Program, weight: float) -> bool:
    """Whether there is anything to offer. `weight` is the LP's cost of the lowest penalty.

    The solution so far is kept in `unpinned`, and each of these flows stays at least where it is.
    """
    lp, is_offered = program.lp, False
    for j in range(len(lp.x)):
        program.unpinned[0, j], program.unpinned[1, j] = lp.lower[j], lp.upper[j]
        program.unpinned[2, j] = lp.x[j]
    for index in range(len(program.actions)):
        rule = program.actions[index]
        if rule["miss_price"] == 0.0:
            continue
        fills = rule["unguarded_kw"] > 0.0
        column = rule["positive"] if fills else rule["negative"]
        other = rule["negative"] if fills else rule["positive"]
        is_clipped = abs(rule["unguarded_kw"]) > lp.upper[column] + lp.tolerance_kw
        is_used_up = max(lp.upper[column] - lp.x[column], lp.x[other]) <= lp.tolerance_kw
        if is_clipped and is_used_up and lp.lower[other] == 0.0:
            lp.lower[column], lp.upper[column] = lp.x[column], abs(rule["unguarded_kw"])
            lp.upper[other] = 0.0
            miss_kwh = rule["fill_gain"] if fills else rule["drain_gain"]
            price = rule["miss_price"] * miss_kwh / program.step_hours
            lp.cost[column] = weight * price / program.penalty_price
            is_offered = True
    return is_offered
