"""The viable levels of each store: those from which it can still meet all that is due.

The env's action projection, which the manual calls the guard, clips each request so that the next
level is viable. A store follows

    level[t] = retention · level[t − 1] + drift[t] + fill_gain · fill[t] − drain_gain · drain[t]

so the backward reachable set of its target is an interval, within the store's own limits:

    lowest[t − 1] = (lowest[t] − drift[t] − fill_gain · max_fill[t]) / retention
    highest[t − 1] = (highest[t] − drift[t] + drain_gain · max_drain[t]) / retention

A taper is inverted in the same way. Maintenance that is known ahead lowers max_fill and max_drain.
This looks at the store alone, and not at whether the plant can supply or take the power.
"""

from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Cap, Stock
from memg_env.utils.array_types import Floats


class Reservoir(NamedTuple):
    """A stock that moves only by its own decay, a given drift and the two flows of one action.

    A battery is one, and so is the account of a shifted load.
    """

    stock: Stock
    fill_gain: float  # per kW of the positive flow
    drain_gain: float  # per kW of the negative flow
    drift: Expr  # a formula of series

    def levels_before(self, levels: Floats, changes: Floats) -> Floats:
        """[..., lowest and highest] from which a step reaches these; see `largest_changes`."""
        earlier = (levels - changes) / self.stock.retention
        fill, drain = self.stock.tapers
        if fill:
            earlier[..., 0] = np.maximum(earlier[..., 0], fill.before(levels[..., 0], -1))
        if drain:
            earlier[..., 1] = np.minimum(earlier[..., 1], drain.before(levels[..., 1], 1))
        return earlier


def find_reservoir(network: Network, action: Action) -> Reservoir | None:
    """The stock that this action fills and drains, if there is one."""
    if action.negative is None or action.idle:
        return None
    for stock in network.stocks_reading.get(action.positive, ()):
        own = {action.positive, action.negative, stock.name}
        if not own <= stock.update.symbols:
            continue
        gains, drift = stock.update.split({*network.flows, *network.stocks})
        is_constant = not any(gain.symbols for gain in gains.values())
        fill, drain = gains[action.positive].constant, gains[action.negative].constant
        if gains.keys() == own and is_constant and fill > 0 > drain:
            return Reservoir(stock, fill, -drain, drift)
    return None


def largest_changes(
    network: Network, action: Action, store: Reservoir, series: Mapping[str, Any], drift: Floats
) -> Floats:
    """[..., 2]: the most and the least that a step adds to the level, besides its decay."""
    fill_kw, drain_kw = (
        reduce(np.minimum, (each.evaluate(series) for each in _known_limits(network, flow)))
        for flow in action.flows
    )
    return np.stack([drift + store.fill_gain * fill_kw, drift - store.drain_gain * drain_kw], -1)


def _known_limits(network: Network, flow: str) -> list[Expr]:
    """Its own, and the caps that follow from published series which no episode draws anew."""
    known = {
        name
        for name, each in network.inputs.items()
        if each.published and not (each.outages and each.outages.hourly)
    }
    caps = (e for e in network.limits.values() if isinstance(e, Cap) and e.flow == flow)
    limits = (cap.margin + Expr.symbol(flow) for cap in caps)
    return [network.flows[flow].max_kw, *(each for each in limits if each.symbols <= known)]


def actions_reading(network: Network, inputs: Collection[str]) -> list[int]:
    """The actions whose viable bounds depend on any of these inputs."""
    found = []
    for index, action in enumerate(network.actions):
        if reservoir := find_reservoir(network, action):
            limits = (each for flow in action.flows for each in _known_limits(network, flow))
            formulas = (reservoir.drift, reservoir.stock.due, *limits)
            if any(formula.symbols.intersection(inputs) for formula in formulas):
                found.append(index)
    return found


def viable_bounds(
    network: Network,
    series: Mapping[str, Floats],
    episodes: int,
    steps: int,
    final_bounds: Floats | None = None,
    only: Collection[int] | None = None,
) -> Floats:
    """[episode, step, action, 3]: the lowest and highest level after the step, and its drift.

    They are 0 for an action without a reservoir.

    ## Arguments
    - `series`: each is [episode, step] or [step]. Those of the corridors are among them.
    - `final_bounds`: [action, 2], the levels after the last step where the episode goes on.
    - `only`: the actions that are wanted. The others are left at 0.
    """
    bounds = np.zeros((episodes, steps, len(network.actions), 3))
    for index in range(len(network.actions)) if only is None else only:
        action = network.actions[index]
        reservoir = find_reservoir(network, action)
        if reservoir is None:
            continue
        own = np.empty((episodes, steps, 3))  # within `bounds`, its numbers would lie far apart
        own[..., 2] = reservoir.drift.evaluate(series)
        if corridor := reservoir.stock.corridor:
            own[..., 0], own[..., 1] = (series[name] for name in corridor.bounds)
        else:
            final = None if final_bounds is None else final_bounds[index]
            _propagate_backwards(network, action, reservoir, series, final, own)
        bounds[:, :, index] = own
    return bounds


def _propagate_backwards(
    network: Network,
    action: Action,
    reservoir: Reservoir,
    series: Mapping[str, Floats],
    final: Floats | None,
    bounds: Floats,
) -> None:
    """Fill in the two levels of `bounds`, [episode, step, 3], which already has the drift."""
    stock, steps = reservoir.stock, bounds.shape[1]
    levels, drift = bounds[..., :2], bounds[..., 2]
    levels[:] = stock.minimum, stock.maximum
    changes = largest_changes(network, action, reservoir, series, drift)
    due = np.zeros(drift.shape) + stock.due.evaluate(series)
    looks_ahead = stock.guarded and (stock.target is not None or stock.due)
    for step in reversed(range(steps)):
        is_last = step + 1 == steps
        if is_last and final is not None:
            levels[:, step] = final
        elif network.is_due(stock, step, steps):
            levels[:, step] = stock.target, stock.maximum if stock.may_exceed else stock.target
        elif looks_ahead and not is_last:
            earlier = reservoir.levels_before(levels[:, step + 1], changes[:, step + 1])
            levels[:, step] = earlier.clip(stock.minimum, stock.maximum)
        if stock.due:
            levels[:, step, 0] = np.maximum(levels[:, step, 0], due[:, step])
