"""The levels from which a stock can still reach its target."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from memg_env.kernel.simplex import Floats
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Stock


class Reservoir(NamedTuple):
    """A stock that moves only by its own decay and by the two flows of one action."""

    stock: Stock
    fill_gain: float  # per kW of the positive flow
    drain_gain: float  # per kW of the negative flow


def find_reservoir(network: Network, action: Action) -> Reservoir | None:
    if action.negative is None:
        return None
    terms = {(action.positive,), (action.negative,)}
    for stock in network.stocks.values():
        if stock.update.terms.keys() == terms | {(stock.name,)}:
            fill, drain = (stock.update.coefficient(flow).constant for flow in action.flows)
            if fill > 0 > drain:
                return Reservoir(stock, fill, -drain)
    return None


def reachable_levels(network: Network, inputs: Mapping[str, Floats], episodes: int) -> Floats:
    """[episode, step, action, lowest and highest level after the step]"""
    steps = network.episode_steps
    reach = np.zeros((episodes, steps, len(network.actions), 2))
    for index, action in enumerate(network.actions):
        if (reservoir := find_reservoir(network, action)) is None:
            continue
        stock = reservoir.stock
        levels = reach[:, :, index]
        levels[:] = stock.minimum, stock.maximum
        max_fill_kw, max_drain_kw = (
            np.broadcast_to(network.flows[flow].max_kw.evaluate(inputs), (episodes, steps))
            for flow in action.flows
        )
        moves = np.stack(
            [-reservoir.fill_gain * max_fill_kw, reservoir.drain_gain * max_drain_kw], -1
        )
        for step in reversed(range(steps)):
            if network.is_due(stock, step, steps):
                levels[:, step] = stock.target
            elif stock.guarded and stock.target is not None:
                earlier = (levels[:, step + 1] + moves[:, step + 1]) / stock.retention
                levels[:, step] = earlier.clip(stock.minimum, stock.maximum)
    return reach
