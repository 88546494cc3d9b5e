"""Finding a plant's flexible loads, such as zones and cars, from its equations alone.

A flexible load has a stock that its idle request controls, as a thermostat does a room's warmth and
a charger a car's energy. A controller may move its power in time, within the bounds of that stock.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Stock

PROPORTION_TOLERANCE = 1e-9  # of a limit's largest coefficient


class FlexibleLoad(NamedTuple):
    """stock' = retention · stock + drift + Σ gain · flow, as long as it stays within its bounds.

    `drift` and the bounds are formulas of series. Leaving the bounds is impossible, or has a price.
    """

    action: Action
    stock: Stock
    gains: dict[str, float]  # per kW of each of the action's flows
    drift: Expr
    lowest: list[Expr]  # after the step
    highest: list[Expr]

    def bounds(self, series: Mapping[str, Any]) -> tuple[Any, Any]:
        """The lowest and the highest level, for the values of one step or of many."""
        return (
            reduce(np.maximum, (f.evaluate(series) for f in self.lowest), self.stock.minimum),
            reduce(np.minimum, (f.evaluate(series) for f in self.highest), self.stock.maximum),
        )


def find_flexible_loads(network: Network) -> list[FlexibleLoad]:
    """One for each action whose idle request reads one stock, which it moves at a fixed rate."""
    # Flows without a carrier, such as discomfort, are the slack of soft limits. They count as 0.
    slacks = {name for name, flow in network.flows.items() if not flow.carriers}
    margins: dict[str, list[Expr]] = {name: [] for name in network.stocks}
    for limit in network.limits.values():
        for name in limit.margin.symbols & margins.keys():
            margins[name].append(limit.margin.split(slacks)[1])

    variables = {*network.flows, *network.stocks}
    found = []
    for action in network.actions:
        read = {name for bound in action.idle or () for name in bound.symbols} & margins.keys()
        if len(read) != 1:
            continue
        stock = network.stocks[read.pop()]
        _, update = stock.update.split(slacks)
        gains, drift = update.split(variables)
        if gains.keys() == {stock.name, *action.flows} and _has_fixed_rates(network, action, gains):
            flow_gains = {name: gains[name].constant for name in action.flows}
            load = FlexibleLoad(action, stock, flow_gains, drift, lowest=[], highest=[])
            for margin in margins[stock.name]:
                _add_bound(load, gains, *margin.split(variables))
            found.append(load)
    return found


def _has_fixed_rates(network: Network, action: Action, gains: Mapping[str, Expr]) -> bool:
    """Whether each flow is on one carrier, and no series changes a coefficient."""
    shares = [share for name in action.flows for share in network.flows[name].carriers.values()]
    is_constant = not any(each.symbols for each in (*gains.values(), *shares))
    return is_constant and len(shares) == len(action.flows)


def _add_bound(
    load: FlexibleLoad, gains: Mapping[str, Expr], shares: Mapping[str, Expr], rest: Expr
) -> None:
    """Add the limit Σ share · variable + rest ≥ 0, if it bounds the load's next level.

    It does if share = factor · gain for all variables. It then reads
    factor · (next level − drift) + rest ≥ 0.
    """
    if shares.keys() != gains.keys():
        return
    flow = next(name for name in gains if name != load.stock.name)
    factor = shares[flow].constant / gains[flow].constant
    tolerance = PROPORTION_TOLERANCE * max(abs(share.constant) for share in shares.values())
    for name, gain in gains.items():
        error = shares[name] - factor * gain
        if any(abs(scale) > tolerance for scale in error.terms.values()):
            return
    side = load.lowest if factor > 0 else load.highest
    side.append(load.drift - rest / factor)
