"""Which demand may go unserved, and at what price."""

from dataclasses import dataclass

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow


@dataclass(frozen=True, kw_only=True)
class OwnUnserved(Flow):
    """The unserved power of one load. The carrier's own flow then stands for the other loads."""

    devices: tuple[str, ...]  # the load, and its demand response


def own_unserved(network: Network) -> list[OwnUnserved]:
    return [flow for flow in network.unserved if isinstance(flow, OwnUnserved)]


def covered_flows(network: Network, unserved: Flow) -> list[Flow]:
    """The demand flows that make up what this flow may leave unserved."""
    flows = network.demand_flows(*unserved.carriers)
    if isinstance(unserved, OwnUnserved):
        return [flow for flow in flows if flow.device in unserved.devices]
    apart = {device for own in own_unserved(network) for device in own.devices}
    return [flow for flow in flows if flow.device not in apart]


def covered_demand(network: Network, unserved: Flow) -> Expr:
    """Its upper limit: what those loads take, after demand response."""
    (carrier,) = unserved.carriers
    flows = covered_flows(network, unserved)
    return -Expr.sum(flow.carriers[carrier] * Expr.symbol(flow.name) for flow in flows)


def expects_shortage(network: Network) -> bool:
    """Whether unserved load is part of the plant's design: it has outages, or ranks its loads."""
    return bool(own_unserved(network) or network.outages)


def miss_prices(network: Network) -> dict[str, float]:
    """For each stock, what a kWh off its target or below its due level costs.

    Load that is shifted and never made up has gone unserved, so it costs the load's own price.
    """
    own = {name: flow.price.constant for flow in own_unserved(network) for name in flow.devices}
    return {n: own.get(n.rpartition(".")[0], network.penalty_price) for n in network.stocks}


def penalty_range(network: Network) -> tuple[float, float]:
    """The lowest and the highest of the penalty price and the loads' own prices."""
    prices = [network.penalty_price, *(flow.price.constant for flow in own_unserved(network))]
    return min(prices), max(prices)
