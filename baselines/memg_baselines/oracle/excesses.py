"""A plan's excesses, such as a car's missing energy, as the env finds them.

The env has excess = max(formula, 0). The LP has only its epigraph, excess ≥ formula and excess ≥ 0.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

from memg_baselines.milp.decisions import NEGLIGIBLE
from memg_baselines.milp.plan import NOTICEABLE, Plan, cost_tolerance, item_totals
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.model.primitives import Excess, Flow, Limit, Switch
from memg_env.model.traits import meters
from memg_env.utils.array_types import Floats


def with_least_excesses(
    network: Network,
    series: Mapping[str, Floats],
    plan: Plan,
    solve: Callable[[Network], Plan] | None = None,
) -> Plan:
    """A solver may give up a car's energy earlier than it must. The env does not.

    That mostly costs the same. But it can also pass a leaving car's energy to the next one, which
    then gives back more than it could; or buy a bill's credit with money that a minimum charge
    would take anyway. Such a plan is found anew by `solve`, with binaries.
    """
    least = _recomputed(network, series, plan)
    if least is plan or solve is None:
        return least
    added = (item_totals(network, series, least) - item_totals(network, series, plan)).sum()
    overdrawn = [
        stock
        for name, stock in network.stocks.items()
        if least.stocks[name].min() < stock.minimum - NOTICEABLE * network.magnitudes[name]
    ]
    is_dearer = added > cost_tolerance(network, series, plan) / 2
    if is_dearer or any(not s.update.symbols.isdisjoint(network.excesses) for s in overdrawn):
        exact = solve(_with_exact_excesses(network, series))
        flows = {name: exact.flows[name] for name in network.flows}
        return replace(exact, flows=flows, bound=min(max(exact.bound, plan.bound), exact.cost))
    return least


def _with_exact_excesses(network: Network, series: Mapping[str, Floats]) -> Network:
    """excess = max(formula, 0), as the complementarity 0 ≤ excess ⊥ excess − formula ≥ 0."""
    ranges = {name: Interval.around(values) for name, values in series.items()}
    for name, stock in network.stocks.items():
        ranges[name] = Interval(max(stock.minimum, -UNLIMITED), min(stock.maximum, UNLIMITED))
    flows, sizes, switches = dict(network.flows), dict(network.magnitudes), list(network.switches)
    limits = dict(network.limits)
    # As plain limits, since a switch may not hold the flow of an `Excess`.
    limits |= {n: Limit(e.margin, ZERO) for n, e in limits.items() if isinstance(e, Excess)}
    ranges |= {name: Interval(0, interval_of(f.max_kw, ranges).high) for name, f in flows.items()}
    for meter in meters(network):
        move = interval_of(meter.update.split({meter.name})[1], ranges).size
        farthest = abs(meter.initial) + network.episode_steps * move
        ranges[meter.name] = Interval(-farthest, farthest)
    for name, formula in network.excesses.items():
        if name not in network.stocks_reading:  # then no plan gains by raising it
            continue
        slack, most = f"{name}_slack", max(interval_of(-formula, ranges).high, 0.0)
        flows[slack], sizes[slack] = Flow(slack, {}, Expr.of(most)), sizes[name]
        limits[f"{slack}_counted"] = Limit(Expr.symbol(slack) + formula - Expr.symbol(name), ZERO)
        switches.append(Switch(name, slack))
    return replace(network, flows=flows, limits=limits, magnitudes=sizes, switches=tuple(switches))


def _recomputed(network: Network, series: Mapping[str, Floats], plan: Plan) -> Plan:
    """With each excess at its least, and the stocks that it moves, so that the actions replay."""
    taken = [name for name in network.excesses if (plan.flows[name] > NEGLIGIBLE).any()]
    if not taken:
        return plan
    taken = [
        n for n, e in network.excesses.items() if n in taken or not e.symbols.isdisjoint(taken)
    ]
    flows = plan.flows | {name: plan.flows[name].copy() for name in taken}
    moved = {
        name: s for name, s in network.stocks.items() if not s.update.symbols.isdisjoint(taken)
    }
    stocks = plan.stocks | {name: plan.stocks[name].copy() for name in moved}
    values = symbol_values(network, series, plan.record)
    formulas = [*(network.excesses[name] for name in taken), *(s.update for s in moved.values())]
    read = {symbol for formula in formulas for symbol in formula.symbols}
    levels = {name: stock.initial for name, stock in moved.items()}
    for step in range(len(flows[taken[0]])):
        now = {name: values[name][step] for name in read} | levels
        for name in taken:
            flows[name][step] = now[name] = max(network.excesses[name].evaluate(now), 0.0)
        for name, stock in moved.items():
            stocks[name][step] = levels[name] = stock.update.evaluate(now)
    return replace(plan, flows=flows, stocks=stocks)
