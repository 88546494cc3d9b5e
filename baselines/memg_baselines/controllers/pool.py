"""A plant in which all tended devices on a carrier are one demand, and what that demand costs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Flow, Idle, Input
from memg_env.simulator.tended import Tended
from memg_env.utils.array_types import Floats

WORTH = 5.0  # typical prices, for a kWh of the pool where supply is short
ROUNDS = 2  # in the search for the powers at which the price changes
INSIDE = 1e-4  # of the range: at its very ends, the marginal price is ambiguous


class Pool(NamedTuple):
    """The names of one carrier's pool: an input with its net demand, and the flows that meet it."""

    wanted: str
    draw: str
    give: str

    @staticmethod
    def on(carrier: str) -> "Pool":
        return Pool(*(f"{carrier}\0pool.{part}" for part in Pool._fields))


class Point(NamedTuple):
    """What one demand of a pool leads to. Each is [step], or [point, step] for several."""

    kw: Floats  # as far as it is met
    cost: Floats  # per hour
    price: Floats  # of one more kWh
    over_peak_kw: Floats


def pooled(network: Network, tended: Sequence[Tended]) -> Network:
    """A pool's action comes last, and is left at 0: its input is the request."""
    if not tended:
        return network
    own = {name for each in tended for name in each.action.flows}
    gone = own | {name for name, s in network.stocks.items() if s.update.symbols & own}
    held = (limit.margin.symbols for limit in network.limits.values())
    gone |= {
        name
        for symbols in held
        if symbols & own
        for name in symbols & network.flows.keys()
        if not network.flows[name].carriers
    }
    flows = {name: flow for name, flow in network.flows.items() if name not in gone}
    inputs, sizes = dict(network.inputs), dict(network.magnitudes)
    actions = [action for action in network.actions if action.positive not in own]
    for carrier, (drawn_kw, given_kw) in pool_limits(network, tended).items():
        wanted, draw, give = Pool.on(carrier)
        worth = Expr.of(-WORTH * network.typical_price)
        flows[draw] = Flow(draw, {carrier: Expr.of(-1)}, Expr.of(drawn_kw), worth)
        flows[give] = Flow(give, {carrier: Expr.of(1)}, Expr.of(given_kw))
        inputs[wanted] = Input(wanted, published=True, sampled=False)
        sizes |= dict.fromkeys((wanted, draw, give), max(drawn_kw, given_kw))
        request = Expr.symbol(wanted)
        actions.append(Action(wanted, draw, give, None, request, Idle(request, request)))
    return replace(
        network,
        inputs=inputs,
        flows=flows,
        stocks={name: stock for name, stock in network.stocks.items() if name not in gone},
        limits={n: each for n, each in network.limits.items() if not each.margin.symbols & gone},
        charges={name: cost.split(gone)[1] for name, cost in network.charges.items()},
        switches=tuple(switch for switch in network.switches if switch.first not in gone),
        actions=tuple(actions),
        magnitudes=sizes,
    )


def pool_limits(network: Network, tended: Sequence[Tended]) -> dict[str, Floats]:
    """For each carrier, the most that its pool draws and gives."""
    limits: dict[str, Floats] = {}
    for name in (name for each in tended for name in each.action.flows):
        flow = network.flows[name]
        ((carrier, share),) = flow.carriers.items()
        most_kw = network.magnitude_of(share * flow.max_kw)
        limits.setdefault(carrier, np.zeros(2))[int(share.constant > 0)] += most_kw
    return limits


class PriceCurve:
    """Each step's cost against a pool's demand, as straight pieces."""

    def __init__(self, play: Callable[[Floats], Point], steps: int, limits_kw: Floats) -> None:
        """It tries where the tangents of neighbouring points meet, which finds a kink exactly."""
        lowest, highest = (
            play(np.full(steps, kw)).kw if kw else np.zeros(steps)
            for kw in (-limits_kw[1], limits_kw[0])
        )
        points = [play(lowest + (highest - lowest) * at) for at in (INSIDE, 0.3, 1 - INSIDE)]
        for _ in range(ROUNDS):
            between = [play(_kink(*pair)) for pair in pairwise(points)]
            points = [
                *(each for pair in zip(points, between, strict=False) for each in pair),
                points[-1],
            ]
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
        return self._prices[piece], over_kw * (slopes > INSIDE)


def _kink(left: Point, right: Point) -> Floats:
    width, bend = right.kw - left.kw, right.price - left.price
    is_bent = bend > 1e-9 * np.abs(right.price)
    reach = (right.price * width - right.cost + left.cost) / np.where(is_bent, bend, 1)
    return left.kw + np.where(is_bent, reach, width / 2).clip(INSIDE * width, (1 - INSIDE) * width)


def pool_series(demands_kw: Mapping[str, Floats]) -> dict[str, Floats]:
    return {Pool.on(carrier).wanted: kw for carrier, kw in demands_kw.items()}
