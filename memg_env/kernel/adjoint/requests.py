"""`apply_caps` and `place_requests`, backwards.

Where an action sits on a kink, it gets the derivative of a side on which it has an effect: upwards
if it can, else downwards.
"""

from numpy import uint64

from memg_env.kernel.adjoint.arrays import EXHAUSTED, SOFT_TERMINAL, UPPER, Slopes
from memg_env.kernel.arrays import Program
from memg_env.kernel.idle import is_in_reserve
from memg_env.kernel.jit import inline
from memg_env.utils.array_types import Floats


@inline
def back_through_caps(program: Program, slopes: Slopes) -> None:
    tolerance = program.lp.tolerance_kw
    for index in range(len(program.caps)):
        rule = program.caps[index]
        j, cap_kw = rule["column"], program.work[rule["cap"]]
        column = slopes.columns[j]
        if cap_kw <= program.lp.upper[j] + tolerance:
            column["is_capped"] = True
            if cap_kw < max(column["requested"] - tolerance, tolerance):
                slopes.work[rule["cap"]] += slopes.upper[j] * (cap_kw > -tolerance)
                slopes.upper[j] = 0.0


@inline
def back_through_request(
    program: Program, slopes: Slopes, index: int, given: float, viable: Floats
) -> float:
    """Returns the slope of action `index`. Those of its bounds become those of its power limits."""
    rule, tolerance = program.actions[index], program.lp.tolerance_kw
    positive, negative, two_sided = rule["positive"], rule["negative"], rule["two_sided"]
    filling, draining = slopes.columns[positive], slopes.columns[negative]
    by_fill, by_drain = slopes.upper[positive], slopes.upper[negative] * two_sided
    slopes.upper[positive] = slopes.upper[negative] = 0.0
    if rule["binary"] or rule["is_raised"]:
        return 0.0
    if rule["is_idle"] and rule["load_limits"]:  # any other action is a jump away
        bound_kw = rule["reserve_kw"] if is_in_reserve(program, index) else filling["requested"]
        for k in range(rule["load_limits"] + rule["reserves"]):
            if program.work[rule["first_limit"] + k] == bound_kw:
                slopes.work[rule["first_limit"] + k] += by_fill
                break
        return 0.0
    if filling["holder"] == EXHAUSTED:
        slopes.stocks[rule["stock"]] -= rule["retention"] * by_fill / rule["fill_gain"]
        return 0.0
    if draining["holder"] == EXHAUSTED:
        slopes.stocks[rule["stock"]] += rule["retention"] * by_drain / rule["drain_gain"]
        return 0.0

    action = min(max(given, -1.0), 1.0)
    max_fill_kw, max_drain_kw = filling["widest"], draining["widest"] * two_sided
    idle_kw = at_least = at_most = 0.0
    if rule["idle"]:
        at_least, at_most = program.work[rule["idle"]], program.work[rule["idle"] + uint64(1)]
        idle_kw = min(max(at_least, min(at_most, 0.0), -max_drain_kw), max_fill_kw)
    net_kw = (1.0 - abs(action)) * idle_kw + action * (max_fill_kw if action > 0 else max_drain_kw)
    can_rise = net_kw < 0.0 or (filling["holder"] == UPPER and not filling["is_capped"])
    can_rise &= net_kw < max_fill_kw - tolerance
    is_store = rule["fill_gain"] > 0.0
    drifted = 0.0
    if is_store:
        drifted = rule["retention"] * program.stocks[rule["stock"]] + viable[index, 2]
        can_rise &= drifted < viable[index, 1] - tolerance * rule["fill_gain"]
    rises = action > 0.0 or (action == 0.0 and can_rise)
    fills = net_kw > 0.0 or (net_kw == 0.0 and (rises or max_drain_kw == 0.0))

    by_net = by_fill if fills else -by_drain
    if is_store:
        by_net = _back_through_store(
            program, slopes, index, viable, drifted, action, net_kw, fills, by_fill, by_drain
        )
    slopes.upper[positive if rises else negative] += by_net * action * (rises or two_sided != 0)
    if rule["idle"]:
        by_idle = by_net * (1.0 - abs(action))
        if idle_kw == max_fill_kw:
            slopes.upper[positive] += by_idle
        elif idle_kw == -max_drain_kw:
            slopes.upper[negative] -= by_idle * two_sided
        elif idle_kw == at_least:
            slopes.work[rule["idle"]] += by_idle
        elif idle_kw == at_most:
            slopes.work[rule["idle"] + uint64(1)] += by_idle
    return by_net * (max_fill_kw - idle_kw if rises else max_drain_kw + idle_kw) * (action == given)


@inline
def _back_through_store(
    program: Program,
    slopes: Slopes,
    index: int,
    viable: Floats,
    drifted: float,
    action: float,
    net_kw: float,
    fills: bool,
    by_fill: float,
    by_drain: float,
) -> float:
    """The clip to the levels that the store may reach. Returns the slope of the net request."""
    rule = program.actions[index]
    positive, negative = rule["positive"], rule["negative"]
    filling, draining = slopes.columns[positive], slopes.columns[negative]
    limits, margin = program.stock_rules[rule["stock"]], program.lp.tolerance_kw * rule["fill_gain"]
    lowest, highest = viable[index, 0], viable[index, 1]
    if filling["holder"] == SOFT_TERMINAL or draining["holder"] == SOFT_TERMINAL:
        lowest, highest = limits["minimum"], limits["maximum"]

    by_drifted = 0.0
    if program.lp.lower[positive] > 0.0:  # it is below its minimum or its corridor, and must fill
        if program.lp.lower[positive] < filling["requested"]:
            by_drifted = -slopes.lower[positive] / rule["fill_gain"]
        else:
            by_fill += slopes.lower[positive]
    if program.lp.lower[negative] > 0.0:
        if program.lp.lower[negative] < draining["requested"]:
            by_drifted = slopes.lower[negative] / rule["drain_gain"]
        else:
            by_drain += slopes.lower[negative]

    gain = rule["fill_gain"] if fills else rule["drain_gain"]
    level = drifted + gain * net_kw
    # On a limit, it is clipped only if the action cannot move it inwards.
    is_clipped = level < lowest + (margin if action == 1.0 else -margin)
    is_clipped |= level > highest - (margin if action == -1.0 else -margin)
    by_net = 0.0
    if is_clipped or highest - lowest <= margin:
        change = min(max(level, lowest), highest) - drifted
        if change > margin or (change >= -margin and fills):
            if change > rule["fill_gain"] * filling["widest"] + margin:
                slopes.upper[positive] += by_fill
            else:
                by_drifted -= by_fill / rule["fill_gain"]
        elif -change > rule["drain_gain"] * draining["widest"] + margin:
            slopes.upper[negative] += by_drain
        else:
            by_drifted += by_drain / rule["drain_gain"]
    else:
        by_net = by_fill if fills else -by_drain
    slopes.stocks[rule["stock"]] += rule["retention"] * by_drifted
    return by_net
