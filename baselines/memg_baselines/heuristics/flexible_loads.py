"""When to heat, cool or charge: the rule for stocks that an idle request would otherwise tend."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from memg_baselines.heuristics.stores import PRICE_DIGITS, Tiers, cheapest_changes
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Flow, IdleRequest, Input
from memg_env.model.traits import peaks
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

# A plant in which all tended devices on a carrier are one demand, and what that demand costs.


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


def pooled(network: Network, tended: Sequence[FlexibleLoad]) -> Network:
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
        magnitudes=sizes,
    )


def pool_limits(network: Network, tended: Sequence[FlexibleLoad]) -> dict[str, Floats]:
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


# What the limits on several flows together leave to each, as the rule plans them in turn.


PLANNED_POWER = 0.85  # of a flow's own limit in later steps, which leaves room for surprises


class SharedLimits:
    """The limits that hold only these `flows` and series. In each step, call `open` first."""

    def __init__(self, network: Network, flows: Collection[str]) -> None:
        known = {*flows, *network.series_names}
        self._max_kw = {name: network.flows[name].max_kw for name in flows}
        margins = (each.margin for each in network.limits.values())
        self._margins = [margin for margin in margins if margin.symbols <= known]
        self._shares = [margin.split(flows)[0] for margin in self._margins]

    def open(self, values_of: Callable[[Expr], Floats]) -> None:
        """`values_of` gives a formula's value in each step, with the flows as planned so far."""
        self._values_of = values_of
        self._rooms = [values_of(margin) for margin in self._margins]

    def book(self, flow: str, kw: Floats) -> None:
        """Negative powers give the room back."""
        for shares, room in zip(self._shares, self._rooms, strict=True):
            if flow in shares:
                room += self._values_of(shares[flow]) * kw

    def room_kw(self, flow: str) -> Floats:
        """In each step, what the flow may add to the powers that are booked."""
        room_kw = PLANNED_POWER * self._values_of(self._max_kw[flow])
        room_kw[0] = np.inf
        for shares, room in zip(self._shares, self._rooms, strict=True):
            if flow in shares and (need := -shares[flow].constant) > 0:
                room_kw = np.minimum(room_kw, room / need)
        return room_kw


PARTS = np.linspace(0, 1, 5)[:, None]  # of a limit, by which a peak is levelled
LEVELLING = 100.0  # typical prices, for going over the peak by all that a pool can draw
DELAY_AN_HOUR = 2e-3  # of a typical price: waiting is a risk, so it has to gain something
OUT_OF_REACH = 1e6  # typical prices, for power that a limit may not leave
FADED = 1e-3  # a stock is planned for as long as it keeps this share of a change


class FlexibleLoadScheduler:
    """Keeps each such stock in its bounds with the cheapest energy, one after another.

    In each step, call `expect`, which begins with idle's powers, and then `plan`.
    """

    def __init__(self, network: Network, outage_chance: float) -> None:
        """`outage_chance` is that one begins unannounced in a step."""
        self._delay_price = DELAY_AN_HOUR * network.step_hours + WORTH * outage_chance
        self._network = network
        self._tended = find_flexible_loads(network)
        self.pooled = pooled(network, self._tended)
        self.pools = pool_limits(network, self._tended)
        self._idle = None
        if self._tended:
            self._idle = RolloutModel(network, network.day_steps, relaxed=True)
        self._shares = {
            name: next((c, share.constant) for c, share in network.flows[name].carriers.items())
            for each in self._tended
            for name in each.action.flows
        }
        self._own_prices, _ = Expr.sum(network.costs.values()).split(self._shares)
        self._shared = SharedLimits(network, self._shares)
        paid = {name for stock in peaks(network) for name in stock.update.symbols}
        self._rises = [name for name in network.flows if name in paid]
        self._kw: dict[str, Floats] = {}

    def expect(self, series: Mapping[str, Floats], levels: Mapping[str, float], steps: int) -> None:
        if self._idle is None:
            return
        self._series, self._levels, self._steps = series, levels, steps
        self._idle.load(series, levels)
        self._idle.run(np.zeros((steps, len(self._network.actions))))
        self._kw = {name: self._idle.values(name).copy() for name in self._shares}
        self._known = {**series, **self._kw}
        self._idle_levels = {t.stock.name: self._idle.values(t.stock.name) for t in self._tended}

    @property
    def series(self) -> dict[str, Floats]:
        """The further inputs of the `pooled` plant."""
        return pool_series(self._demands_kw())

    @property
    def requests_kw(self) -> dict[str, float]:
        """For the present step."""
        return {name: float(kw[0]) for name, kw in self._kw.items()}

    def plan(self, model: RolloutModel, levels: Mapping[str, float], actions: Floats) -> None:
        """`model` plays the pooled plant from these levels, with these actions."""
        if not self._tended:
            return
        self._shared.open(self._values)
        # What does not keep is planned last, around the rest.
        ordered = sorted(
            self._tended, key=lambda each: (-each.stock.retention, self._carriers(each))
        )
        for carriers, group in groupby(ordered, self._carriers):
            demands_kw = self._demands_kw()
            model.load({**self._series, **pool_series(demands_kw)}, levels)
            curves = {
                carrier: PriceCurve(
                    partial(self._play, model, actions, carrier, demands_kw[carrier]),
                    self._steps,
                    self.pools[carrier],
                )
                for carrier in carriers
            }
            for tended in group:
                self._book(tended, -1, demands_kw)
                self._kw |= self._cheapest(tended, curves, demands_kw)
                self._book(tended, 1, demands_kw)

    def _carriers(self, tended: FlexibleLoad) -> list[str]:
        return sorted({self._shares[name][0] for name in tended.action.flows})

    def _demands_kw(self) -> dict[str, Floats]:
        demands_kw = {carrier: np.zeros(self._steps) for carrier in self.pools}
        for name, (carrier, share) in self._shares.items():
            demands_kw[carrier] -= share * self._kw[name]
        return demands_kw

    def _book(self, tended: FlexibleLoad, sign: int, demands_kw: dict[str, Floats]) -> None:
        """Add its powers to the pools' demands and the shared limits, or take them out."""
        for name in tended.action.flows:
            (carrier, share), kw = self._shares[name], sign * self._kw[name]
            demands_kw[carrier] = demands_kw[carrier] - share * kw
            self._shared.book(name, kw)

    def _values(self, formula: Expr) -> Floats:
        return np.zeros(self._steps) + formula.evaluate(self._known)

    def _play(
        self, model: RolloutModel, actions: Floats, carrier: str, usual_kw: Floats, kw: Floats
    ) -> Point:
        pool, network = Pool.on(carrier), self._network
        model.set_series(pool.wanted, kw)
        model.run(actions)
        model.set_series(pool.wanted, usual_kw)
        drawn_kw = model.values(pool.draw)
        return Point(
            kw=drawn_kw - model.values(pool.give),
            cost=model.costs[0] / network.step_hours + WORTH * network.typical_price * drawn_kw,
            price=model.duals(carrier).copy(),
            over_peak_kw=sum((model.values(name) for name in self._rises), np.zeros(len(kw))),
        )

    def _cheapest(
        self,
        tended: FlexibleLoad,
        curves: Mapping[str, PriceCurve],
        demands_kw: Mapping[str, Floats],
    ) -> dict[str, Floats]:
        """The powers of its flows. Levels are signed so that the positive flow raises them."""
        stock, flows = tended.stock, tended.action.flows
        sign = math.copysign(1, tended.gains[flows[0]])
        lowest, highest = self._bounds(tended)
        steps = len(lowest)
        if steps == 0 or (highest - lowest).max() <= self._network.negligible(stock):
            return {}
        if sign < 0:
            lowest, highest = -highest, -lowest
        kept = stock.retention ** np.arange(steps)[::-1]
        gains = [abs(tended.gains[name]) for name in flows]
        pieces = [self._pieces(name, steps, curves, demands_kw) for name in flows]
        # The negative flow runs in full at first, and each of its tiers takes a piece of that back.
        sizes = [kw * gain for (kw, _), gain in zip(pieces, gains, strict=True)]
        prices = [
            price * self._network.step_hours / gain
            for (_, price), gain in zip(pieces, gains, strict=True)
        ]
        drained = sum((size.sum(axis=0) for size in sizes[1:]), np.zeros(steps))
        added = np.vstack([*(size[::-1] for size in sizes[1:]), sizes[0]])
        price = np.vstack([*(-each[::-1] for each in prices[1:]), prices[0]])
        price *= gains[0] / self._network.step_hours  # per kWh of the positive flow
        if stock.retention == 1:
            price += self._delay_price * np.arange(steps)
        is_real = added > 1e-9 * self._network.magnitudes[stock.name]
        price = np.maximum.accumulate(np.where(is_real, price, -np.inf), axis=0)
        drift = sign * self._values(tended.drift)[:steps]
        tiers = Tiers(
            drained=(drift - drained) * kept,
            added=(added * is_real * kept).T,
            prices=(price / kept).round(PRICE_DIGITS).T,
            urgency=np.broadcast_to(np.arange(steps, dtype=float), added.shape).T,
        )
        level = sign * self._levels[stock.name] * stock.retention**steps
        moved = cheapest_changes(tiers, level, lowest * kept, highest * kept, 0.0) / kept - drift
        return {
            name: np.append(np.maximum(way * moved, 0) / gain, self._kw[name][steps:])
            for name, way, gain in zip(flows, (1, -1), gains, strict=False)
        }

    def _bounds(self, tended: FlexibleLoad) -> tuple[Floats, Floats]:
        """After each step worth planning. Where idle leaves them, they give way as far."""
        stock, idle = tended.stock, self._idle_levels[tended.stock.name]
        far = np.abs(idle).max() + 10 * self._steps * self._network.magnitudes[stock.name]
        lowest, highest = (np.clip(edge, -far, far) for edge in tended.bounds(self._series))
        steps = (stock.retention ** np.arange(len(idle)) > FADED).sum()
        return np.minimum(lowest, idle)[:steps], np.maximum(highest, idle)[:steps]

    def _pieces(
        self,
        name: str,
        steps: int,
        curves: Mapping[str, PriceCurve],
        demands_kw: Mapping[str, Floats],
    ) -> tuple[Floats, Floats]:
        """[piece, step]: the flow's range in kW from 0 up, and its price in typical prices."""
        carrier, share = self._shares[name]
        curve, others_kw = curves[carrier], demands_kw[carrier]
        most_kw = self._values(self._network.flows[name].max_kw)
        edges_kw = (others_kw - curve.edges_kw) / share
        room_kw = np.minimum(edges_kw.max(axis=0), self._shared.room_kw(name))
        edges_kw = np.sort(np.vstack([edges_kw, PARTS * most_kw, room_kw]).clip(0, most_kw), axis=0)
        middles_kw = (edges_kw[1:, :steps] + edges_kw[:-1, :steps]) / 2
        prices, over_peak_kw = curve.at(others_kw[:steps] - share * middles_kw)
        prices = -share * prices + self._values(self._own_prices.get(name, Expr.of(0)))[:steps]
        prices /= self._network.typical_price
        prices -= share * LEVELLING * over_peak_kw / self.pools[carrier].sum()
        beyond = OUT_OF_REACH * (1 + DELAY_AN_HOUR * np.arange(steps))
        return np.diff(edges_kw[:, :steps], axis=0), np.where(
            middles_kw > room_kw[:steps], beyond, prices
        )
