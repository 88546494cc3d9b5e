"""What controllers need to know about a plant's parts, read from its equations."""

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Role, Stock

SLOW_HOURS = 12  # a store that takes longer to fill or drain may carry energy across seasons


def net_demand(network: Network) -> Expr:
    """The loads less the renewables, over all carriers, as a formula of the inputs."""
    return -Expr.sum(
        sum(share.constant for share in flow.carriers.values()) * flow.max_kw
        for flow in network.flows.values()
        if flow.max_kw.symbols <= network.inputs.keys()
        if flow.fixed or (flow.role is Role.PLANT and flow.max_kw.symbols & set(network.sampled))
    )


def event_demand(network: Network) -> Expr:
    """What idle draws because of events such as cars, as a formula of those inputs."""
    wanted = Expr.sum(action.idle.at_least for action in network.actions if action.idle)
    shares, _ = wanted.split(network.events)
    return Expr.sum(share.constant * Expr.symbol(name) for name, share in shares.items())


def meters(network: Network) -> list[Stock]:
    """The stocks that keep a period's peak or total."""
    flexible = {name for action in network.actions if action.idle for name in action.flows}
    return [
        stock
        for name, stock in network.stocks.items()
        if name in stock.update.symbols and name not in network.counts and not stock.is_store
        if stock.update.symbols.isdisjoint(flexible)
    ]


def is_slow(network: Network, stock: Stock) -> bool:
    if not stock.has_capacity or stock.name in network.counts:
        return False
    gains, _ = stock.update.split(network.flows)
    moves = [gain.constant * network.magnitudes[name] for name, gain in gains.items()]
    least = min(sum(m for m in moves if m > 0), -sum(m for m in moves if m < 0))
    return stock.maximum - stock.minimum > SLOW_HOURS * network.steps_per_hour * least
