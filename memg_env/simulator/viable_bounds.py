"""The levels from which a stock can still reach its target, and each level that is due."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Stock
from memg_env.utils.array_types import Floats


class Reservoir(NamedTuple):
    """A stock that moves by its own decay, a given drift and the two flows of one action."""

    stock: Stock
    fill_gain: float  # per kW of the positive flow
    drain_gain: float  # per kW of the negative flow
    drift: Expr


def find_reservoir(network: Network, action: Action) -> Reservoir | None:
    if action.negative is None or action.idle:
        return None
    for stock in network.stocks_reading.get(action.positive, ()):
        own = (action.positive, action.negative, stock.name)
        if stock.update.symbols.issuperset(own):
            gains, drift = stock.update.split({*network.flows, *network.stocks})
            fill, drain = gains[action.positive].constant, gains[action.negative].constant
            if len(gains) == 3 and fill > 0 > drain and not any(g.symbols for g in gains.values()):
                return Reservoir(stock, fill, -drain, drift)
    return None


def actions_reading(network: Network, inputs: Collection[str]) -> list[int]:
    """The actions whose levels depend on any of these inputs."""
    found = []
    for index, action in enumerate(network.actions):
        if reservoir := find_reservoir(network, action):
            limits = (network.flows[flow].max_kw for flow in action.flows)
            formulas = (reservoir.drift, reservoir.stock.due, *limits)
            if any(formula.symbols.intersection(inputs) for formula in formulas):
                found.append(index)
    return found


def viable_bounds(
    network: Network,
    inputs: Mapping[str, Floats],
    episodes: int,
    steps: int,
    closing: Floats | None = None,
    only: Collection[int] | None = None,
) -> Floats:
    """[episode, step, action]: the lowest and highest level after the step, and its drift.

    `inputs` includes the series of the corridors.
    Where the episode goes on after `steps`, `closing` has each action's two levels at that time.
    With `only`, the other actions are left at 0.
    """
    reach = np.zeros((episodes, steps, len(network.actions), 3))
    for index, action in enumerate(network.actions):
        is_wanted = only is None or index in only
        if not is_wanted or (reservoir := find_reservoir(network, action)) is None:
            continue
        own = np.empty((episodes, steps, 3))  # within `reach`, its numbers would lie far apart
        stock, levels, drift = reservoir.stock, own[..., :2], own[..., 2]
        levels[:] = stock.minimum, stock.maximum
        drift[:] = reservoir.drift.evaluate(inputs)
        if stock.corridor:
            levels[..., 0], levels[..., 1] = (inputs[name] for name in stock.corridor.bounds)
            reach[:, :, index] = own
            continue
        fill_kw, drain_kw = (network.flows[flow].max_kw.evaluate(inputs) for flow in action.flows)
        moves = np.stack(
            [drift + reservoir.fill_gain * fill_kw, drift - reservoir.drain_gain * drain_kw], -1
        )
        due = np.zeros((episodes, steps)) + stock.due.evaluate(inputs)
        for step in reversed(range(steps)):
            if closing is not None and step + 1 == steps:
                levels[:, step] = closing[index]
            elif network.is_due(stock, step, steps):
                levels[:, step] = stock.target, stock.maximum if stock.may_exceed else stock.target
            elif stock.guarded and step + 1 < steps and (stock.target is not None or stock.due):
                earlier = (levels[:, step + 1] - moves[:, step + 1]) / stock.retention
                levels[:, step] = earlier.clip(stock.minimum, stock.maximum)
            if stock.due:
                levels[:, step, 0] = np.maximum(levels[:, step, 0], due[:, step])
        reach[:, :, index] = own
    return reach
