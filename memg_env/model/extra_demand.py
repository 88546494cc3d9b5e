"""A further demand on each carrier. What it costs is that carrier's marginal price."""

from dataclasses import replace

import numpy as np

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.penalties import OwnUnserved
from memg_env.model.primitives import Flow, Role


def price_columns(network: Network) -> list[str]:
    """In an episode table, one for each carrier."""
    return [f"{carrier}.marginal_price" for carrier in network.carriers]


def price_decimals(network: Network) -> int:
    """Beyond these a price holds only rounding."""
    return 6 - int(np.floor(np.log10(network.typical_price)))


def with_extra_demand(network: Network) -> tuple[Network, dict[str, str]]:
    """The network, and each extra flow with its series. Those come last, in the carriers' order.

    It may go unserved, as part of the carrier's load that is shed first.
    """
    flows, sizes, extras = dict(network.flows), dict(network.magnitudes), {}
    for carrier in network.carriers:
        unserved = [flow for flow in network.unserved if carrier in flow.carriers]
        first = min(unserved, key=lambda flow: flow.price.constant, default=None)
        device = first.devices[0] if isinstance(first, OwnUnserved) else carrier
        name, series = f"{device}.extra demand", f"{carrier}.extra demand kw"
        extras[name], sizes[name] = series, _size_kw(network, carrier)
        taken = {carrier: Expr.of(-1)}
        flows[name] = Flow(name, taken, Expr.symbol(series), fixed=True, role=Role.DEMAND)
        if first is None:
            lack, price = f"{carrier}.extra unserved", Expr.of(network.penalty_price)
            flows[lack] = Flow(lack, {carrier: Expr.of(1)}, ZERO, price, role=Role.UNSERVED)
            sizes[lack] = sizes[name]
    timetables = {series: np.zeros(network.episode_steps) for series in extras.values()}
    timetables = {**network.timetables, **timetables}
    return replace(network, flows=flows, timetables=timetables, magnitudes=sizes), extras


def _size_kw(network: Network, carrier: str) -> float:
    """Of its largest load, or without any of its largest flow."""
    flows = [flow for flow in network.flows.values() if carrier in flow.carriers]
    return max(
        network.magnitudes[flow.name] * network.magnitude_of(flow.carriers[carrier])
        for flow in network.demand_flows(carrier) or flows
    )
