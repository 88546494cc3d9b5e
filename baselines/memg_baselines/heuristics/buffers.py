"""The devices that move energy in time, as the rule sees them: stores, shifts, zones and cars."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from memg_baselines.heuristics.merit_order import Dispatch, MeritOrder
from memg_baselines.heuristics.trading import Course, Trade, Way, trade
from memg_env.forecasts.outages import Chain
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Stock
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.utils.array_types import Floats

PLANNED_POWER = 0.85  # of what later steps offer, where something is due: room for surprises
SURE_DEMAND = 0.6  # of a forecast load, where only that can drain a store to its exact target
LEAST_REMAINING = 1e-3  # a zone is planned for as long as it keeps this share of its warmth
# In typical prices:
TIE = 1e-6  # for each step. Among equal prices, a store buys late and a car at once
WORTH_WAITING = 0.05  # what a car must gain by it
STRANDED = 5.0  # what a car loses if an outage finds it waiting


class Outlook(NamedTuple):
    step: int  # of the episode
    steps: int
    series: Mapping[str, Floats]
    levels: Mapping[str, float]
    first_levels: Mapping[str, float]  # with which the episode began
    end_prices: Mapping[str, float]  # once the end is near; divided by the hours of a step

    def of(self, formula: Expr) -> Floats:
        return np.zeros(self.steps) + formula.evaluate(self.series)


class Buffer:
    """A stock that the action at `entry` fills with one flow, and drains with the other."""

    def __init__(self, network: Network, entry: int, stock: Stock, drift: Expr) -> None:
        self.entry, self.stock, self._drift, self._network = entry, stock, drift, network
        self.flows = [network.flows[name] for name in network.actions[entry].flows]
        self.carriers = [next(iter(flow.carriers)) for flow in self.flows]
        self.draws = [-next(iter(flow.carriers.values())).constant for flow in self.flows]
        self._gains = [abs(stock.update.coefficient(flow.name).constant) for flow in self.flows]
        self._prices = [network.flow_prices.get(flow.name, ZERO) for flow in self.flows]
        self._typical_price = network.typical_price * abs(self.draws[0]) / self._gains[0]
        self._later_share = 1.0  # of its own power, that it counts on after the present step

    def plan(self, dispatch: Dispatch, outlook: Outlook) -> Trade:
        """Book its cheapest course."""
        sides = []
        for k, flow in enumerate(self.flows):
            max_kw, price = outlook.of(flow.max_kw), outlook.of(self._prices[k])
            max_kw[1:] *= self._later_share
            order = dispatch.merit_order(self.carriers[k])
            sides.append(Way(order, self.draws[k], self._gains[k], max_kw, price))
        drain = sides[1] if len(sides) > 1 else sides[0]._replace(max_kw=np.zeros(outlook.steps))
        if self.stock.has_capacity and self.stock.target is not None and not self.stock.may_exceed:
            self._count_on_sure_demand(drain)
        return trade(sides[0], drain, self._course(outlook))

    def _count_on_sure_demand(self, drain: Way) -> None:
        edges_kw, prices, booked_kw = drain.order
        is_used = prices > -self._network.penalty_price / 10  # and not dumped
        taken_kw = (np.diff(np.minimum(edges_kw, booked_kw[:, None])) * is_used).sum(axis=1)
        usable_kw = taken_kw / abs(drain.draw)
        is_limit = (usable_kw < 0.99 * drain.max_kw) & (np.arange(len(usable_kw)) > 0)
        drain.max_kw[is_limit] = SURE_DEMAND * usable_kw[is_limit]

    def expect(self, outages: Chain, in_outage: MeritOrder) -> None:
        """Allow for outages that come unannounced, with its carrier's merit order in one."""
        raise NotImplementedError

    def _course(self, outlook: Outlook) -> Course:
        raise NotImplementedError


class Store(Buffer):
    """A store or a shifted load. It plans on the outlook twice over, to end as it began."""

    _reserves: tuple[tuple[float, float, float], ...] = ()

    def expect(self, outages: Chain, in_outage: MeritOrder) -> None:
        """A unit in reserve is worth P(an outage begins) · P(it lasts until then) · its saving."""
        edges_kw, prices, _ = in_outage
        lost_kw = np.diff(edges_kw.clip(max=0)) * (prices > self._network.penalty_price / 10)
        if self.stock.has_capacity and lost_kw.any():
            saving = (lost_kw * prices).sum() / lost_kw.sum() / self._gains[1]
            used = self._gains[1] * lost_kw.sum(axis=1).mean()  # in each step
            self._reserves += ((outages.start * saving, 1 - outages.end, used),)

    def _course(self, outlook: Outlook) -> Course:
        stock, network, level = self.stock, self._network, outlook.levels[self.stock.name]
        period = network.day_steps if stock.daily else network.episode_steps
        steps_left = period - outlook.step % period
        steps = min(steps_left, 2 * outlook.steps)
        lowest, highest = np.full(steps, stock.minimum, float), np.full(steps, stock.maximum, float)
        if stock.due:
            lowest = np.maximum(lowest, np.resize(outlook.of(stock.due), steps))

        last, end_prices, is_due = outlook.first_levels[stock.name], (0.0, 0.0), bool(stock.due)
        if stock.target is not None:  # it is approached on a straight line
            last = stock.target + (last - stock.target) * (steps_left - steps) / period
        if steps < steps_left and (stock.target is not None or stock.end_prices):
            end_prices = network.penalty_price / 4 / self._gains[1], 0.0  # anything but shedding
        elif stock.target is not None:
            lowest[-1], is_due = max(lowest[-1], last), not stock.daily
            highest[-1] = highest[-1] if stock.may_exceed and not stock.daily else last
        elif stock.end_prices:
            shortfall, surplus = (outlook.end_prices[name] for name in stock.end_prices)
            end_prices = shortfall, surplus

        usable = max(level - stock.minimum, 0.0)
        reserve = sum(worth * lasts ** (usable / used) for worth, lasts, used in self._reserves)
        markups = (reserve - TIE * self._typical_price) * np.arange(-steps, 0.0)
        trust, drift = PLANNED_POWER if is_due else 1.0, outlook.of(self._drift)
        return Course(
            float(level),
            stock.retention,
            drift,
            lowest,
            highest,
            trust,
            markups,
            float(last),
            end_prices,
        )


class Service(Buffer):
    """A zone or a car, which stays within its band or meets its departure."""

    def __init__(self, network: Network, entry: int, load: FlexibleLoad, share: float) -> None:
        """`share` is the part of its power that a limit on several devices surely leaves to it."""
        super().__init__(network, entry, load.stock, load.drift)
        self._load, self._later_share = load, min(share, PLANNED_POWER)
        self._sign = math.copysign(
            1, load.gains[load.action.positive]
        )  # so that this flow fills it
        steps = np.arange(network.day_steps)
        self._steps = steps[load.stock.retention**steps > LEAST_REMAINING]
        self._risk = self._typical_price * (load.stock.retention == 1)  # a car's, of waiting
        self._markups = (
            WORTH_WAITING * self._risk * (self._steps > 0) + TIE * self._risk * self._steps
        )

    def expect(self, outages: Chain, in_outage: MeritOrder) -> None:
        if in_outage.edges_kw[:, -1].max() < self._network.magnitudes[self.flows[0].name]:
            self._markups += outages.start * STRANDED * self._risk * self._steps

    def _course(self, outlook: Outlook) -> Course:
        stock, sign, steps = self.stock, self._sign, min(len(self._steps), outlook.steps)
        edges = (
            sign * edge + np.zeros(outlook.steps) for edge in self._load.bounds(outlook.series)
        )
        lowest, highest = [edge[:steps] for edge in edges][:: int(sign)]
        worth = 0.0
        if stock.end_prices and outlook.step + steps == self._network.episode_steps:
            worth = sign * outlook.end_prices[stock.end_prices[1]]
        level, drift = sign * outlook.levels[stock.name], sign * outlook.of(self._drift)
        return Course(
            level,
            stock.retention,
            drift,
            lowest,
            highest,
            PLANNED_POWER,
            self._markups,
            0.0,
            (worth, worth),
        )


def find_buffers(network: Network) -> list[Buffer]:
    """In the order in which they are planned: zones, then cars, then stores."""
    entries = {action.name: entry for entry, action in enumerate(network.actions)}
    loads = sorted(find_flexible_loads(network), key=lambda load: load.stock.retention)
    shares = _fair_shares(network, {load.action.positive for load in loads})
    buffers: list[Buffer] = [
        Service(network, entries[load.action.name], load, shares.get(load.action.positive, 1.0))
        for load in loads
    ]
    for entry, action in enumerate(network.actions):
        if store := find_reservoir(network, action):
            buffers.append(Store(network, entry, store.stock, store.drift))
    return buffers


def _fair_shares(network: Network, flows: set[str]) -> dict[str, float]:
    """Under a limit on several of these flows, the share of its power that each can count on."""
    shares: dict[str, float] = {}
    for limit in network.limits.values():
        factors, room_kw = limit.margin.split(network.flows)
        sharing = [name for name in factors.keys() & flows if factors[name].constant < 0]
        wanted_kw = sum(network.magnitude_of(factors[n] * network.flows[n].max_kw) for n in sharing)
        for name in sharing if len(sharing) > 1 else ():
            shares[name] = min(shares.get(name, 1.0), network.magnitude_of(room_kw) / wanted_kw)
    return shares
