"""The stocks that an idle request tends, as a thermostat does a room and a charger a car."""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Stock

ROUNDING = 1e-9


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
    """For each action whose idle request reads one stock, which its flows move at a fixed rate."""
    accounts = {name for name, flow in network.flows.items() if not flow.carriers}
    margins: dict[str, list[Expr]] = {name: [] for name in network.stocks}
    for limit in network.limits.values():
        for name in limit.margin.symbols & margins.keys():
            margins[name].append(limit.margin.split(accounts)[1])
    variables, found = {*network.flows, *network.stocks}, []
    for action in network.actions:
        read = {name for bound in action.idle or () for name in bound.symbols} & margins.keys()
        if len(read) != 1:
            continue
        stock = network.stocks[read.pop()]
        update = stock.update.split(accounts)[1]
        gains, drift = update.split(variables)
        shares = [share for name in action.flows for share in network.flows[name].carriers.values()]
        if gains.keys() != {stock.name, *action.flows} or len(shares) != len(action.flows):
            continue
        if any(each.symbols for each in (*gains.values(), *shares)):
            continue
        bounds = list(_bounds(margins[stock.name], update, gains, variables, stock.name))
        lowest, highest = ([level for sign, level in bounds if sign * side > 0] for side in (1, -1))
        own = {name: gains[name].constant for name in action.flows}
        found.append(FlexibleLoad(action, stock, own, drift, lowest, highest))
    return found


def _bounds(
    margins: list[Expr], update: Expr, gains: Mapping[str, Expr], variables: set[str], stock: str
) -> Iterator[tuple[float, Expr]]:
    """The margins that amount to factor · (the next level − a formula of series)."""
    flow = next(name for name in gains if name != stock)
    for margin in margins:
        shares, rest = margin.split(variables)
        if shares.keys() == gains.keys():
            factor = shares[flow].constant / gains[flow].constant
            errors = (shares[name] - factor * gain for name, gain in gains.items())
            size = max(abs(share.constant) for share in shares.values())
            if all(abs(scale) <= ROUNDING * size for e in errors for scale in e.terms.values()):
                yield factor, update.split(variables)[1] - rest / factor
