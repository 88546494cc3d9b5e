"""A unit's state as one binary, where its device states it by starts and stops."""

from dataclasses import replace

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Limit


def state_of(stock: str) -> str:
    """The binary that equals the stock's level after the step."""
    return f"{stock}_after"


def with_states(network: Network) -> Network:
    """The same plant; but a limit that holds only while a unit is on now names a single binary."""
    flows, limits = dict(network.flows), dict(network.limits)
    binaries = {name for name, flow in flows.items() if flow.binary}
    for name, stock in network.stocks.items():
        change = stock.update - Expr.symbol(name)
        is_toggled = change.symbols <= binaries and sorted(change.terms.values()) == [-1, 1]
        if not is_toggled or stock.size != Expr.of(1):
            continue
        flows[state_of(name)] = Flow(state_of(name), {}, Expr.of(1), binary=True)
        zero = Expr.symbol(state_of(name)) - stock.update
        for key, limit in limits.items():
            if key.rpartition(".")[0] == name.rpartition(".")[0]:
                margin = limit.margin + limit.margin.coefficient(name) * zero
                limits[key] = replace(limit, margin=margin)
        limits |= {f"{name}_at_least": Limit(zero, ZERO), f"{name}_at_most": Limit(-zero, ZERO)}
    return replace(network, flows=flows, limits=limits)
