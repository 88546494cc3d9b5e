"""Aggregating a carrier's flexible loads into one demand, a pool, and what that demand costs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Flow, IdleRequest, Input
from memg_env.simulator.flexible_loads import FlexibleLoad
from memg_env.utils.array_types import Floats

POOL_VALUE = 5.0  # typical prices: a pool's value of lost load, where supply is short
REFINEMENTS = 2  # rounds in the search for the powers at which the price changes
INSET = 1e-4  # of a range: at its very ends, the marginal price is ambiguous


class Pool(NamedTuple):
    """The names of one carrier's pool: an input with its net demand, and the flows that meet it."""

    wanted: str
    draw: str
    give: str

    @staticmethod
    def on(carrier: str) -> "Pool":
        return Pool(*(f"{carrier}\0pool.{part}" for part in Pool._fields))


def pool_series(demands_kw: Mapping[str, Floats]) -> dict[str, Floats]:
    """Each carrier's demand, under the name of its pool's input."""
    return {Pool.on(carrier).wanted: kw for carrier, kw in demands_kw.items()}


def pool_limits(network: Network, loads: Sequence[FlexibleLoad]) -> dict[str, Floats]:
    """For each carrier, the most kW that its pool draws and gives."""
    limits: dict[str, Floats] = {}
    for load in loads:
        for name in load.action.flows:
            flow = network.flows[name]
            ((carrier, share),) = flow.carriers.items()
            gives = share.constant > 0
            limits_kw = limits.setdefault(carrier, np.zeros(2))
            limits_kw[int(gives)] += network.magnitude_of(share * flow.max_kw)
    return limits


def with_pools(network: Network, loads: Sequence[FlexibleLoad]) -> Network:
    """The plant with a pool on each carrier in place of these loads, their stocks and limits.

    The pools' actions come last. They are to be left at 0, which requests the pool's input.
    """
    if not loads:
        return network
    pooled = {name for load in loads for name in load.action.flows}
    gone = pooled | {name for name, s in network.stocks.items() if s.update.symbols & pooled}
    for limit in network.limits.values():
        if limit.margin.symbols & pooled:  # its flows without a carrier, such as discomfort, go too
            in_limit = limit.margin.symbols & network.flows.keys()
            gone |= {name for name in in_limit if not network.flows[name].carriers}

    flows = {name: flow for name, flow in network.flows.items() if name not in gone}
    inputs, magnitudes = dict(network.inputs), dict(network.magnitudes)
    actions = [action for action in network.actions if action.positive not in pooled]
    for carrier, (drawn_kw, given_kw) in pool_limits(network, loads).items():
        wanted, draw, give = Pool.on(carrier)
        price = Expr.of(-POOL_VALUE * network.typical_price)
        flows[draw] = Flow(draw, {carrier: Expr.of(-1)}, Expr.of(drawn_kw), price)
        flows[give] = Flow(give, {carrier: Expr.of(1)}, Expr.of(given_kw))
        inputs[wanted] = Input(wanted, published=True, sampled=False)
        magnitudes |= dict.fromkeys((wanted, draw, give), max(drawn_kw, given_kw))
        request = Expr.symbol(wanted)
        actions.append(Action(wanted, draw, give, None, request, IdleRequest(request, request)))
    return replace(
        network,
        inputs=inputs,
        flows=flows,
        stocks={name: stock for name, stock in network.stocks.items() if name not in gone},
        limits={n: each for n, each in network.limits.items() if not each.margin.symbols & gone},
        charges={name: cost.split(gone)[1] for name, cost in network.charges.items()},
        switches=tuple(switch for switch in network.switches if switch.first not in gone),
        actions=tuple(actions),
        magnitudes=magnitudes,
    )


class DemandPoint(NamedTuple):
    """What one demand of a pool leads to. Each is [step]."""

    kw: Floats  # as far as it is met
    cost: Floats  # per hour
    price: Floats  # of one more kWh
    over_peak_kw: Floats  # above the peak that is aimed at


class PriceCurve:
    """Each step's cost against a pool's demand, as a piecewise-linear function.

    Its breakpoints come from the sandwich algorithm: the next demand to be tried is where the
    tangents of two neighbouring points meet. If one kink lies between them, that finds it exactly.
    """

    def __init__(
        self, evaluate: Callable[[Floats], DemandPoint], steps: int, limits_kw: Floats
    ) -> None:
        """`evaluate` runs a demand, [step]. `limits_kw` is from `pool_limits`."""
        most_drawn_kw, most_given_kw = limits_kw
        lowest = evaluate(np.full(steps, -most_given_kw)).kw if most_given_kw else np.zeros(steps)
        highest = evaluate(np.full(steps, most_drawn_kw)).kw if most_drawn_kw else np.zeros(steps)
        points = [evaluate(lowest + (highest - lowest) * at) for at in (INSET, 0.3, 1 - INSET)]
        for _ in range(REFINEMENTS):
            refined = points[:1]
            for left, right in pairwise(points):
                refined += [evaluate(_where_tangents_meet(left, right)), right]
            points = refined
        kw, cost, _, self._over_peak_kw = map(np.array, zip(*points, strict=True))
        widths = np.maximum(np.diff(kw, axis=0), 1e-12 * limits_kw.sum())
        self._prices = np.diff(cost, axis=0) / widths
        self._peak_slopes = np.diff(self._over_peak_kw, axis=0) / widths
        self.edges_kw = np.array([lowest, *kw[1:-1], highest])  # [edge, step]

    def at(self, kw: Floats) -> tuple[Floats, Floats]:
        """For demands, [any, step]: the price, and by how much they raise the peak aimed at."""
        steps = np.arange(kw.shape[1])
        piece = (kw[:, None] > self.edges_kw[1:-1, steps]).sum(axis=1), steps
        slopes = self._peak_slopes[piece]
        over_kw = self._over_peak_kw[piece] + slopes * (kw - self.edges_kw[piece])
        return self._prices[piece], over_kw * (slopes > INSET)


def _where_tangents_meet(left: DemandPoint, right: DemandPoint) -> Floats:
    """[step], in kW. Where they are parallel, it is the middle."""
    width = right.kw - left.kw
    bend = right.price - left.price
    is_bent = bend > 1e-9 * np.abs(right.price)
    offset = (right.price * width - right.cost + left.cost) / np.where(is_bent, bend, 1)
    return left.kw + np.where(is_bent, offset, width / 2).clip(INSET * width, (1 - INSET) * width)
