"""Holding the oracle to the env's rule that loads come before requests.

Left alone, an optimum may leave a cheap load unserved to charge a store for a dear one. No action
does that: while a carrier has unserved load, the env runs nothing on it that could wait,

    0 ≤ Σ unserved ⊥ Σ flows that could wait ≥ 0.

Every episode of the env obeys this complementarity, so it is a valid cut: adding it keeps the
bound, and makes it one that actions can reach.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from memg_baselines.milp.plan import NOTICEABLE, Plan
from memg_baselines.milp.problem import Mask
from memg_env.model.bounds import BoundPropagation
from memg_env.model.expr import ZERO, Expr
from memg_env.model.intervals import Interval
from memg_env.model.network import Network
from memg_env.model.penalties import covered_flows
from memg_env.model.primitives import Excess, Flow, Limit, Switch
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats


def load_priority_violations(network: Network, plan: Plan) -> set[str]:
    """The carriers on which the plan runs something that could wait, while load goes unserved."""

    def runs(flows: Iterable[Flow]) -> Mask:
        each = (plan.flows[f.name] > NOTICEABLE * network.magnitudes[f.name] for f in flows)
        return np.sum(list(each), axis=0) > 0

    if not runs(network.unserved).any():
        return set()
    waiting = _could_wait(network)
    return {c for c, flows in waiting.items() if np.any(runs(flows) & runs(_unserved(network, c)))}


def with_loads_first(
    network: Network, carriers: Iterable[str], series: Mapping[str, Floats], room: float = 1.0
) -> Network:
    """The network with that complementarity on these carriers, for these series alone.

    At most `room` times their highest demand can go unserved.
    """
    bounds = BoundPropagation(
        network, {name: Interval.around(values) for name, values in series.items()}
    )
    flows, limits, sizes = dict(network.flows), dict(network.limits), dict(network.magnitudes)
    switches = list(network.switches)
    waiting, top_ups = _could_wait(network), _top_ups(network)

    def auxiliary(name: str, most: float, equal_to: Expr | None = None) -> Expr:
        flows[name], sizes[name] = Flow(name, {}, Expr.of(most)), most or 1.0
        if equal_to is not None:
            limits[f"{name}_at_least"] = Limit(Expr.symbol(name) - equal_to, ZERO)
            limits[f"{name}_at_most"] = Limit(equal_to - Expr.symbol(name), ZERO)
        return Expr.symbol(name)

    for carrier in sorted(carriers):
        taken = Expr.sum(Expr.symbol(flow.name) for flow in waiting[carrier])
        most_kw = bounds.of(taken).high
        # A store at its minimum is topped up against its loss, even before loads.
        for name in sorted(taken.symbols & top_ups.keys()):
            top_up_kw, above_minimum, room_kwh = top_ups[name]
            top_up = auxiliary(f"{name}_top_up", top_up_kw)
            limits[f"{name}_top_up"] = Limit(Expr.symbol(name) - top_up, ZERO)
            above = auxiliary(f"{name}_above_minimum", room_kwh, above_minimum)
            switches.append(Switch(above.name, top_up.name))
            taken -= top_up
        unserved = _unserved(network, carrier)
        demands = (flow for each in unserved for flow in covered_flows(network, each))
        demand_kw = sum(bounds.of(f.carriers[carrier]).size * bounds[f.name] for f in demands)
        short = auxiliary(
            f"{carrier}.short", room * demand_kw, Expr.sum(Expr.symbol(f.name) for f in unserved)
        )
        could_wait = auxiliary(f"{carrier}.could_wait", most_kw, taken)
        switches.append(Switch(could_wait.name, short.name))
    return replace(network, flows=flows, limits=limits, magnitudes=sizes, switches=tuple(switches))


def _unserved(network: Network, carrier: str) -> list[Flow]:
    return [flow for flow in network.unserved if carrier in flow.carriers]


def _could_wait(network: Network) -> dict[str, list[Flow]]:
    """For each carrier, the flows that take from it and may always be turned down.

    No rule holds them up, and whatever they make goes only to others of their kind. A request may
    always be 0, unless it has an overrun.
    """
    held = {
        name
        for limit in network.limits.values()
        if not isinstance(limit, Excess)
        for name, share in limit.margin.split(network.flows)[0].items()
        if max(share.terms.values()) > 0
    }
    held -= {name for action in network.actions if not action.overrun for name in action.flows}
    held |= {
        name for each in network.corridors for name in network.stocks[each.stock].update.symbols
    }
    takes = {
        name: [c for c, share in flow.carriers.items() if min(share.terms.values(), default=0) < 0]
        for name, flow in network.flows.items()
        if not flow.is_penalty
    }
    flows = (network.flows[name] for name, carriers in takes.items() if len(carriers) == 1)
    free = [flow for flow in flows if not (flow.fixed or flow.binary or flow.name in held)]
    found: set[str] = set()
    for _ in network.carriers:
        needed = {c for name, carriers in takes.items() if name not in found for c in carriers}
        needed |= {c for name in found & _top_ups(network).keys() for c in takes[name]}
        found |= {f.name for f in free if needed.isdisjoint(f.carriers.keys() - takes[f.name])}
    return {
        carrier: [f for f in free if f.name in found and takes[f.name] == [carrier]]
        for carrier in network.carriers
    }


def _top_ups(network: Network) -> dict[str, tuple[float, Expr, float]]:
    """By flow: the most kW that are forced, the level above the minimum, and the most of that."""
    found = {}
    for action in network.actions:
        if reservoir := find_reservoir(network, action):
            stock = reservoir.stock
            if stock.minimum > 0 and stock.retention < 1:
                kw = stock.minimum * (1 - stock.retention) / reservoir.fill_gain
                above = stock.update - stock.minimum
                found[action.positive] = kw, above, stock.maximum - stock.minimum
    return found
