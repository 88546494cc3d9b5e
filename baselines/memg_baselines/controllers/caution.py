"""The network on which a controller plans, where giving up what is owed is a last resort."""

from dataclasses import replace

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.unserved import penalty_range

BELOW_PENALTY = 0.9


def with_dear_excesses(network: Network) -> Network:
    """Each excess, such as a car's missing energy, costs nearly as much as unserved load.

    In an outage that is the cheapest load's price, since the env serves every load first.
    """
    if not network.excesses:
        return network
    prices, _ = Expr.sum(network.costs.values()).split(network.excesses)
    out = Expr.sum(map(Expr.symbol, network.outages)) / max(len(network.outages), 1)
    per_hour = BELOW_PENALTY * network.steps_per_hour
    added = []
    for name, price in prices.items():
        usual, in_outage = (
            max(per_hour * penalty - price.constant, 0.0)
            for penalty in (network.penalty_price, penalty_range(network)[0])
        )
        added.append((usual + (in_outage - usual) * out) * Expr.symbol(name))
    return replace(network, charges={**network.charges, "caution_cost": Expr.sum(added)})
