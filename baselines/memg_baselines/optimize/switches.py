"""The either/or of each switch, bounded by what can really flow.

A bound of x ≤ max_kw · b alone lets the relaxation import and export at once, up to whatever limits
were typed. But while one side of a switch runs, its carrier must balance without the other side.
So it gives no more than that step's loads and the other flows can take, and takes no more than
they can give.
"""

from collections.abc import Iterator
from typing import Any

import pyomo.core as pyo

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow


def add_switches(block: Any, network: Network, values: list[dict[str, Any]]) -> None:
    """In a block of their own: the LP relaxation leaves it out."""
    switches = block.switches = pyo.Block()
    pairs = [(switch.first, switch.second) for switch in network.switches]
    switches.first_runs = pyo.Var(pairs, block.steps, within=pyo.Binary)
    switches.either = pyo.Constraint(pyo.Any)
    switches.balanced = pyo.Constraint(pyo.Any)
    for name, other, runs in _sides(block):
        for t, now in enumerate(values):
            limit_kw = network.flows[name].max_kw.evaluate(now)
            switches.either[name, other, t] = now[name] <= limit_kw * runs[t]
    _add_bounds(block, switches.balanced, network, values, by_use=False)


def tighten_switches(block: Any, network: Network, values: list[dict[str, Any]]) -> None:
    """For a relaxation that is only rounded: a side gives no more than the others really take."""
    block.switches.used = pyo.Constraint(pyo.Any)
    _add_bounds(block, block.switches.used, network, values, by_use=True)


def _sides(block: Any) -> Iterator[tuple[str, str, list[Any]]]:
    """Each side of each switch, with its rival and whether it runs in each step."""
    first_runs = block.switches.first_runs
    for first, second in dict.fromkeys(index[:2] for index in first_runs):
        yield first, second, [first_runs[first, second, t] for t in block.steps]
        yield second, first, [1 - first_runs[first, second, t] for t in block.steps]


def _add_bounds(
    block: Any, rows: Any, network: Network, values: list[dict[str, Any]], by_use: bool
) -> None:
    for name, other, runs in _sides(block):
        bounds = list(_bounds(network, network.flows[name], network.flows[other], by_use))
        for t, now in enumerate(values):
            for carrier, known, variable in bounds:
                most_kw = known.evaluate(now) * runs[t] + variable.evaluate(now)
                rows[name, other, carrier, t] = now[name] <= most_kw


def _bounds(
    network: Network, flow: Flow, rival: Flow, by_use: bool
) -> Iterator[tuple[str, Expr, Expr]]:
    """For each carrier, flow ≤ known · (its side runs) + variable, where `known` is of series.

    The other flows count with their limits; or `by_use`, those that are not fixed as they run.
    """
    series = set(network.series_names)
    for carrier, own in flow.carriers.items():
        if own.symbols or carrier not in rival.carriers:
            continue
        others = [
            f for f in network.flows.values() if carrier in f.carriers and f not in (flow, rival)
        ]
        if any(
            f.fixed and f.max_kw.symbols - series and _may_be_negative(network, f) for f in others
        ):
            continue
        known = variable = ZERO
        for other in others:
            share = other.carriers[carrier] / -own.constant
            is_known = not (other.is_penalty or share.symbols or other.max_kw.symbols - series)
            makes_room = max(share.terms.values(), default=0) > 0
            if is_known and (other.fixed or (makes_room and not by_use)):
                known += share * other.max_kw
            elif makes_room:
                variable += share * Expr.symbol(other.name)
        lowest_kw = known.constant - network.magnitude_of(known - known.constant)
        if lowest_kw < network.magnitude_of(flow.max_kw):  # or its own limit is the tighter
            yield carrier, known, variable


def _may_be_negative(network: Network, fixed: Flow) -> bool:
    stocks = (fixed.max_kw.symbols & network.stocks.keys()) - network.counts
    formulas = [fixed.max_kw, *(network.stocks[name].update for name in stocks)]
    return any(scale < 0 for formula in formulas for scale in formula.terms.values())
