"""When to heat, cool or charge: the rule's schedule for flexible loads, such as zones and cars."""

import math
from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import groupby

import numpy as np

from memg_baselines.heuristics.merit_order import PRICE_DIGITS, Tiers, cheapest_changes
from memg_baselines.heuristics.pools import (
    POOL_VALUE,
    DemandPoint,
    Pool,
    PriceCurve,
    pool_limits,
    pool_series,
    with_pools,
)
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.traits import peaks
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

PLANNED_POWER = 0.85  # of a flow's own limit in later steps, which leaves room for surprises
LEVELLING_EDGES = np.linspace(0, 1, 5)[:, None]  # of a flow's limit, to level a peak in parts
LEVELLING_PRICE = 100.0  # typical prices, for going over the peak by all that a pool can draw
DELAY_AN_HOUR = 2e-3  # of a typical price: waiting is a risk, so it has to gain something
OVER_LIMIT_PRICE = 1e6  # typical prices, for power that a limit may not leave
LEAST_REMAINING = 1e-3  # a stock is planned for as long as it keeps this share of a change


class FlexibleLoadScheduler:
    """Keeps each flexible load within its bounds with the cheapest energy.

    It makes one pass of block coordinate descent from the idle schedule: each load in turn is
    planned anew against its carrier's `PriceCurve`, with the others' powers fixed. In each step,
    call `start_from_idle` and then `plan`.

    `pooled` is the plant with a pool in place of each carrier's flexible loads, and `pools` has the
    limits of those.
    """

    def __init__(self, network: Network, outage_chance: float) -> None:
        """`outage_chance` is the chance that one begins unannounced in a step."""
        self._network = network
        self._delay_price = DELAY_AN_HOUR * network.step_hours + POOL_VALUE * outage_chance
        self._loads = find_flexible_loads(network)
        self.pooled = with_pools(network, self._loads)
        self.pools = pool_limits(network, self._loads)
        self._idle_model = None
        if self._loads:
            self._idle_model = RolloutModel(network, network.day_steps, relaxed=True)
        # For each of the loads' flows: its carrier, and what 1 kW adds to that carrier's balance.
        self._shares: dict[str, tuple[str, float]] = {}
        for load in self._loads:
            for name in load.action.flows:
                ((carrier, share),) = network.flows[name].carriers.items()
                self._shares[name] = carrier, share.constant
        self._own_prices, _ = Expr.sum(network.costs.values()).split(self._shares)
        self._shared_limits = SharedLimits(network, self._shares)
        raising_peaks = {name for stock in peaks(network) for name in stock.update.symbols}
        self._peak_rises = [name for name in network.flows if name in raising_peaks]
        self._kw: dict[str, Floats] = {}  # the schedule: [step] for each flow

    def start_from_idle(
        self, series: Mapping[str, Floats], levels: Mapping[str, float], steps: int
    ) -> None:
        """Take the outlook, and set the schedule to what the loads would do if left alone."""
        if self._idle_model is None:
            return
        self._series, self._levels, self._steps = series, levels, steps
        model = self._idle_model
        model.load(series, levels)
        model.run(np.zeros((steps, len(self._network.actions))))
        self._kw = {name: model.values(name).copy() for name in self._shares}
        self._idle_values = {**series, **self._kw}
        self._idle_levels = {load.stock.name: model.values(load.stock.name) for load in self._loads}

    @property
    def series(self) -> dict[str, Floats]:
        """The further inputs of the `pooled` plant, under the present schedule."""
        return pool_series(self._demands_kw())

    @property
    def requests_kw(self) -> dict[str, float]:
        """The schedule's first step."""
        return {name: float(kw[0]) for name, kw in self._kw.items()}

    def plan(self, model: RolloutModel, levels: Mapping[str, float], actions: Floats) -> None:
        """Improve the schedule. `model` is of the `pooled` plant, which takes these `actions`."""
        if not self._loads:
            return
        self._shared_limits.reset(self._values)
        # The loads that lose most in a step are planned last, around the others.
        ordered = sorted(
            self._loads, key=lambda load: (-load.stock.retention, self._carriers(load))
        )
        for carriers, group in groupby(ordered, self._carriers):
            demands_kw = self._demands_kw()
            model.load({**self._series, **pool_series(demands_kw)}, levels)
            curves = {}
            for carrier in carriers:
                evaluate = partial(self._demand_point, model, actions, carrier, demands_kw[carrier])
                curves[carrier] = PriceCurve(evaluate, self._steps, self.pools[carrier])
            for load in group:
                self._book(load, -1, demands_kw)
                self._kw |= self._cheapest_kw(load, curves, demands_kw)
                self._book(load, 1, demands_kw)

    def _carriers(self, load: FlexibleLoad) -> list[str]:
        return sorted({self._shares[name][0] for name in load.action.flows})

    def _demands_kw(self) -> dict[str, Floats]:
        demands_kw = {carrier: np.zeros(self._steps) for carrier in self.pools}
        for name, (carrier, share) in self._shares.items():
            demands_kw[carrier] -= share * self._kw[name]
        return demands_kw

    def _book(self, load: FlexibleLoad, sign: int, demands_kw: dict[str, Floats]) -> None:
        """Add its powers to the pools' demands and the shared limits, or with -1 take them out."""
        for name in load.action.flows:
            carrier, share = self._shares[name]
            kw = sign * self._kw[name]
            demands_kw[carrier] = demands_kw[carrier] - share * kw
            self._shared_limits.book(name, kw)

    def _values(self, formula: Expr) -> Floats:
        """[step], under the idle schedule."""
        return np.zeros(self._steps) + formula.evaluate(self._idle_values)

    def _demand_point(
        self, model: RolloutModel, actions: Floats, carrier: str, scheduled_kw: Floats, kw: Floats
    ) -> DemandPoint:
        """Run the demand `kw` in place of the carrier's scheduled one."""
        pool, network = Pool.on(carrier), self._network
        model.set_series(pool.wanted, kw)
        model.run(actions)
        model.set_series(pool.wanted, scheduled_kw)
        drawn_kw = model.values(pool.draw)
        earned = POOL_VALUE * network.typical_price * drawn_kw  # in the model, but not in the plant
        return DemandPoint(
            kw=drawn_kw - model.values(pool.give),
            cost=model.costs[0] / network.step_hours + earned,
            price=model.duals(carrier).copy(),
            over_peak_kw=sum((model.values(name) for name in self._peak_rises), np.zeros(len(kw))),
        )

    def _cheapest_kw(
        self,
        load: FlexibleLoad,
        curves: Mapping[str, PriceCurve],
        demands_kw: Mapping[str, Floats],
    ) -> dict[str, Floats]:
        """The powers of its flows, beside the other loads' `demands_kw`."""
        stock, flows = load.stock, load.action.flows
        lowest, highest = self._bounds(load)
        steps = len(lowest)
        if steps == 0 or (highest - lowest).max() <= self._network.negligible(stock):
            return {}
        # Levels are signed so that the positive flow raises them, also if it cools. They are scaled
        # to what remains of them after the last step.
        sign = math.copysign(1, load.gains[flows[0]])
        if sign < 0:
            lowest, highest = -highest, -lowest
        remaining = stock.retention ** np.arange(steps)[::-1]
        level = sign * self._levels[stock.name] * stock.retention**steps
        drift = sign * self._values(load.drift)[:steps]

        drained, added, prices = self._tiers(load, steps, curves, demands_kw)
        tiers = Tiers(
            drained=(drift - drained) * remaining,
            added=(added * remaining).T,
            prices=(prices / remaining).round(PRICE_DIGITS).T,
            tie_break=np.broadcast_to(np.arange(steps, dtype=float), added.shape).T,
        )
        changes = cheapest_changes(tiers, level, lowest * remaining, highest * remaining, 0.0)
        moved = changes / remaining - drift
        schedule = {}
        for name, direction in zip(flows, (1, -1), strict=False):
            kw = np.maximum(direction * moved, 0) / abs(load.gains[name])
            schedule[name] = np.append(kw, self._kw[name][steps:])
        return schedule

    def _bounds(self, load: FlexibleLoad) -> tuple[Floats, Floats]:
        """Its levels after each step that is worth planning, widened to hold the idle schedule."""
        stock, idle = load.stock, self._idle_levels[load.stock.name]
        far = np.abs(idle).max() + 10 * self._steps * self._network.magnitudes[stock.name]
        lowest, highest = (np.clip(edge, -far, far) for edge in load.bounds(self._series))
        steps = (stock.retention ** np.arange(len(idle)) > LEAST_REMAINING).sum()
        return np.minimum(lowest, idle)[:steps], np.maximum(highest, idle)[:steps]

    def _tiers(
        self,
        load: FlexibleLoad,
        steps: int,
        curves: Mapping[str, PriceCurve],
        demands_kw: Mapping[str, Floats],
    ) -> tuple[Floats, Floats, Floats]:
        """How far its stock can drain, [step]; then the tiers' amounts and prices, [tier, step].

        A negative flow runs in full at first, and each of its tiers takes a piece of that back.
        """
        step_hours = self._network.step_hours
        positive, *negative = load.action.flows
        fill_gain = abs(load.gains[positive])
        widths_kw, kwh_prices = self._pieces(positive, steps, curves, demands_kw)
        added = widths_kw * fill_gain
        prices = kwh_prices * step_hours / fill_gain
        drained = np.zeros(steps)
        for name in negative:
            drain_gain = abs(load.gains[name])
            widths_kw, kwh_prices = self._pieces(name, steps, curves, demands_kw)
            sizes = widths_kw * drain_gain
            drained = sizes.sum(axis=0)
            added = np.vstack([sizes[::-1], added])
            prices = np.vstack([-kwh_prices[::-1] * step_hours / drain_gain, prices])
        prices *= fill_gain / step_hours  # per kWh of the positive flow
        if load.stock.retention == 1:
            prices += self._delay_price * np.arange(steps)
        is_real = added > 1e-9 * self._network.magnitudes[load.stock.name]
        rising_prices = np.maximum.accumulate(np.where(is_real, prices, -np.inf), axis=0)
        return drained, added * is_real, rising_prices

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
        curve_edges_kw = (others_kw - curve.edges_kw) / share
        room_kw = np.minimum(curve_edges_kw.max(axis=0), self._shared_limits.room_kw(name))
        edges_kw = np.vstack([curve_edges_kw, LEVELLING_EDGES * most_kw, room_kw])
        edges_kw = np.sort(edges_kw.clip(0, most_kw), axis=0)[:, :steps]
        middles_kw = (edges_kw[1:] + edges_kw[:-1]) / 2

        prices, over_peak_kw = curve.at(others_kw[:steps] - share * middles_kw)
        prices = -share * prices + self._values(self._own_prices.get(name, ZERO))[:steps]
        prices /= self._network.typical_price
        prices -= share * LEVELLING_PRICE * over_peak_kw / self.pools[carrier].sum()
        over_limit = OVER_LIMIT_PRICE * (1 + DELAY_AN_HOUR * np.arange(steps))
        prices = np.where(middles_kw > room_kw[:steps], over_limit, prices)
        return np.diff(edges_kw, axis=0), prices


class SharedLimits:
    """The room that limits on several flows, such as a car park's connection, leave to each.

    It knows those that read only the given `flows` and series. In each step, call `reset` first.
    """

    def __init__(self, network: Network, flows: Collection[str]) -> None:
        known = {*flows, *network.series_names}
        self._max_kw = {name: network.flows[name].max_kw for name in flows}
        margins = (limit.margin for limit in network.limits.values())
        self._margins = [margin for margin in margins if margin.symbols <= known]
        self._shares = [margin.split(flows)[0] for margin in self._margins]

    def reset(self, values_of: Callable[[Expr], Floats]) -> None:
        """`values_of` gives a formula's value in each step, under the schedule to start from."""
        self._values_of = values_of
        self._rooms = [values_of(margin) for margin in self._margins]

    def book(self, flow: str, kw: Floats) -> None:
        """Take the room for these powers. Negative ones give it back."""
        for shares, room in zip(self._shares, self._rooms, strict=True):
            if flow in shares:
                room += self._values_of(shares[flow]) * kw

    def room_kw(self, flow: str) -> Floats:
        """In each step, what the flow may add to the powers that are booked."""
        room_kw = PLANNED_POWER * self._values_of(self._max_kw[flow])
        room_kw[0] = np.inf  # the present step holds no surprise
        for shares, room in zip(self._shares, self._rooms, strict=True):
            taken_per_kw = -shares[flow].constant if flow in shares else 0.0
            if taken_per_kw > 0:
                room_kw = np.minimum(room_kw, room / taken_per_kw)
        return room_kw
