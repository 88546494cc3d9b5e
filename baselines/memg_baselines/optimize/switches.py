"""The either/or of each switch, and what the carriers' balances add to it.

A bound of x ≤ max_kw · b alone lets the relaxation import and export at once, up to whatever limits
were typed. But while one side of a switch runs, its carrier must balance without the other side.
So it gives no more than the loads and the other flows take, and that holds for any limit.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.environ as pyo

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network


def add_switches(block: Any, network: Network, values: list[dict[str, Any]]) -> None:
    """In a block of their own: the LP relaxation leaves it out."""
    switches = block.switches = pyo.Block()
    pairs = [(switch.first, switch.second) for switch in network.switches]
    switches.first_runs = pyo.Var(pairs, block.steps, within=pyo.Binary)
    switches.either = pyo.Constraint(pyo.Any)
    switches.balanced = pyo.Constraint(pyo.Any)
    for first, second in pairs:
        for name, other in ((first, second), (second, first)):
            cuts = list(enumerate(_cuts(network, name, other)))
            for t, now in enumerate(values):
                first_runs = switches.first_runs[first, second, t]
                runs = first_runs if name == first else 1 - first_runs
                limit_kw = network.flows[name].max_kw.evaluate(now)
                switches.either[name, other, t] = now[name] <= limit_kw * runs
                for index, (given, variable) in cuts:
                    most_kw = given.evaluate(now) * runs + variable.evaluate(now)
                    switches.balanced[name, other, index, t] = now[name] <= most_kw


def _cuts(network: Network, name: str, rival: str) -> Iterator[tuple[Expr, Expr]]:
    """Pairs for which flow ≤ first · (its side runs) + second. The first holds only series."""
    series = set(network.series_names)
    for carrier, own in network.flows[name].carriers.items():
        if own.symbols or carrier not in network.flows[rival].carriers:
            continue
        fixed, opposed = ZERO, []
        for flow in network.flows.values():
            if carrier not in flow.carriers or flow.name in (name, rival):
                continue
            share = flow.carriers[carrier] / -own.constant
            if flow.fixed:
                fixed += share * flow.max_kw
            elif max(share.terms.values(), default=0) > 0:
                opposed.append((flow, share))
        if not fixed.symbols <= series or any(len(factors) > 2 for factors in fixed.terms):
            continue
        flows = Expr.sum(share * Expr.symbol(flow.name) for flow, share in opposed)
        limits, unlimited = ZERO, ZERO
        for flow, share in opposed:
            if flow.is_penalty or share.symbols or not flow.max_kw.symbols <= series:
                unlimited += share * Expr.symbol(flow.name)
            else:
                limits += share * flow.max_kw
        yield fixed, flows
        yield fixed + limits, unlimited
