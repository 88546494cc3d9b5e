"""The terminal value of stored energy: what a kWh is worth when an episode ends.

With Δ for a store's last level less its first,

    end cost = shortfall price · max(−Δ, 0) − surplus price · max(Δ, 0)

The shortfall price is what it would cost to make a kWh up, if the next days were like the last
ones. The surplus price is the least that a kWh saves in those days, and no more than the least
that one costs. It is never the higher of the two, so the cost is convex and buying to hoard gains
nothing. Both follow from the episode's own series, and are paid in its last step alone.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.primitives import Flow, Role, Stock
from memg_env.utils.array_types import Floats

LONGEST_ROUTE = 6  # conversions in a row

Prices = dict[str, Any]  # by carrier; each is a number or [..., step], and inf if there is none


class Route(NamedTuple):
    """A flow that buys, converts or sells. Its formulas are of series alone."""

    takes: Mapping[str, Any]  # kW of each carrier, per kW of the flow
    gives: Mapping[str, Any]
    least_price: Expr  # in the cheapest tier of its tariff
    most_price: Expr
    max_kw: Expr


class CarrierPrices(NamedTuple):
    """Per kWh, in each of the episode's last steps."""

    cost: Prices  # of a further one
    saving: Prices  # by one that is at hand; never more than the least that one costs
    flows: Mapping[str, Any]  # the own prices of the flows that fill and drain stocks


@dataclass(frozen=True)
class StoreEnd:
    """A store is made up in the cheapest `hours` of the last day, or of as many as it needs."""

    names: tuple[str, str]  # the timetables that hold its shortfall price and its surplus price
    carrier: str
    flows: tuple[str, str]  # they fill and drain it
    efficiencies: tuple[float, float]  # likewise
    hours: float

    inputs = ()

    @property
    def days(self) -> int:
        return max(math.ceil(min(self.hours / 12, 1e6)), 1)

    def prices(self, at: CarrierPrices, _: Mapping[str, Any], day_steps: int) -> list[Floats]:
        fill, drain = (at.flows[name] for name in self.flows)
        last = (..., slice(-self.days * day_steps, None))
        cost = (at.cost[self.carrier] + fill)[last] / self.efficiencies[0]
        saving = (at.saving[self.carrier] - drain)[last] * self.efficiencies[1]
        shortfall = _mean_of_cheapest(cost, self.hours * day_steps / 24).clip(min=0)
        return [shortfall, saving.min(axis=-1).clip(0, shortfall)]


@dataclass(frozen=True)
class BacklogEnd:
    """A backlog, such as a car's lag, is made up in the cheapest hours before its deadline.

    Its stock rises as it falls short, so its one price is negative.
    """

    names: tuple[str]
    carrier: str
    inputs: tuple[str, str]  # the most kWh that it may be, and the hours from the step's start
    max_kw: float
    missing_price: float  # of a kWh that is never made up

    days = 1
    flows = ()

    def prices(self, at: CarrierPrices, series: Mapping[str, Any], day_steps: int) -> list[Floats]:
        kwh, hours = (series[name][..., -1:] for name in self.inputs)
        cost = at.cost[self.carrier][..., -day_steps:]
        steps_left = np.maximum(hours * day_steps / 24 - 1, 1)
        cost = np.where(np.arange(cost.shape[-1]) < steps_left - 1e-6, cost, np.inf)
        steps = kwh / self.max_kw * day_steps / 24
        return [-_mean_of_cheapest(cost.clip(max=self.missing_price), steps).clip(min=0)]


@dataclass(frozen=True)
class PromptEnd:
    """What cannot wait, such as a cold room's heat, is made up in the step after the last."""

    names: tuple[str]
    carrier: str
    most_price: float

    days = 1
    flows = inputs = ()

    def prices(self, at: CarrierPrices, _: Mapping[str, Any], day_steps: int) -> list[Floats]:
        return [at.cost[self.carrier][..., -day_steps:][..., 0].clip(0, self.most_price)]


End = StoreEnd | BacklogEnd | PromptEnd


@dataclass(frozen=True)
class EndPricing:
    """What the end prices follow from: the plant's ways to buy, convert and sell."""

    ends: tuple[End, ...]
    routes: tuple[Route, ...]
    loads_kw: Mapping[str, Expr]  # of each carrier that is in demand, as far as series tell
    harvested: tuple[str, ...]  # the carriers that come free at times, as sunshine does
    flow_prices: Mapping[str, Expr]
    carriers: tuple[str, ...]
    inputs: tuple[str, ...]  # the series that it reads

    def series(self, series: Mapping[str, Floats], day_steps: int) -> dict[str, Floats]:
        """From series of [..., step], each end price in that shape. It is 0 before the last."""
        steps = np.shape(series[self.ends[0].names[0]])[-1]
        if not steps:  # of an episode that has only been reset
            return {}
        window = min(max(end.days for end in self.ends) * day_steps, steps)
        last = {name: np.asarray(series[name])[..., -window:] for name in self.inputs}
        with np.errstate(divide="ignore", invalid="ignore"):
            prices = self._carrier_prices(last, np.zeros(window))
        is_last = np.arange(steps) == steps - 1
        return {
            name: np.multiply.outer(price, is_last)
            for end in self.ends
            for name, price in zip(end.names, end.prices(prices, last, day_steps), strict=True)
        }

    def _carrier_prices(self, series: Mapping[str, Floats], zero: Floats) -> CarrierPrices:
        market = _Market(self, series)
        cost = market.costs({})
        saving = market.savings(cost)
        # What cannot be bought costs what it would otherwise earn.
        if unbought := {c: saving[c] for c in self.harvested if np.isinf(cost[c]).all()}:
            cost = market.costs(unbought)
        cost = {c: np.where(np.isinf(cost[c]), saving[c], cost[c]) + zero for c in cost}
        flows = {name: price.evaluate(series) for name, price in self.flow_prices.items()}
        return CarrierPrices(cost, {c: each + zero for c, each in saving.items()}, flows)


class _Market:
    """Shortest paths over the routes, in each step, by Bellman-Ford relaxation."""

    def __init__(self, pricing: EndPricing, series: Mapping[str, Floats]) -> None:
        def evaluated(formulas: Mapping[str, Expr]) -> dict[str, Any]:
            return {name: np.asarray(each.evaluate(series)) for name, each in formulas.items()}

        self._carriers = pricing.carriers
        self._loads_kw = evaluated(pricing.loads_kw)
        self._routes: list[Any] = [
            Route(evaluated(r.takes), evaluated(r.gives), *(f.evaluate(series) for f in r[2:]))
            for r in pricing.routes
        ]

    def costs(self, given: Prices) -> Prices:
        """The price of the cheapest source that the loads leave room in, or else of the dearest."""

        def marginal(carrier: str, costs: Prices) -> Any:
            sources = [route for route in self._routes if carrier in route.gives]
            if carrier in given or not sources:
                return given.get(carrier, np.inf)
            prices = [
                _ratio(route.most_price + _sum(route.takes, costs), route.gives[carrier])
                for route in sources
            ]
            if len(sources) == 1:
                return prices[0]
            powers_kw = [route.max_kw * route.gives[carrier] for route in sources]
            return _merit_order(prices, powers_kw, self._loads_kw.get(carrier, 0.0))

        return self._relaxed(np.inf, marginal)

    def savings(self, costs: Prices) -> Prices:
        """The best use of a kWh, but no more than its cheapest source asks, net of by-products."""
        credits = {c: np.where(np.isinf(cost), 0.0, cost) for c, cost in costs.items()}

        def cheapest(carrier: str, least: Prices) -> Any:
            prices = (
                _ratio(
                    r.least_price + _sum(r.takes, least) - _sum(r.gives, credits, carrier),
                    r.gives[carrier],
                )
                for r in self._routes
                if carrier in r.gives
            )
            return np.maximum(reduce(np.minimum, prices, np.inf), 0.0)

        least = self._relaxed(np.inf, cheapest)

        def best_use(carrier: str, savings: Prices) -> Any:
            is_bought = np.isfinite(least[carrier]) & (carrier in self._loads_kw)
            uses = (
                (_sum(r.gives, savings) - r.least_price - _sum(r.takes, credits, carrier))
                / r.takes[carrier]
                for r in self._routes
                if carrier in r.takes
            )
            best = reduce(np.fmax, uses, np.where(is_bought, np.inf, 0.0))
            return np.minimum(best, least[carrier])

        return self._relaxed(0.0, best_use)

    def _relaxed(self, first: float, improved: Callable[[str, Prices], Any]) -> Prices:
        prices: Prices = dict.fromkeys(self._carriers, first)
        for _ in range(min(len(prices), LONGEST_ROUTE)):
            before = prices.copy()
            for carrier in prices:
                prices[carrier] = improved(carrier, prices)
            if all(np.array_equal(before[c], prices[c]) for c in prices):
                break
        return prices


def _sum(shares: Mapping[str, Any], prices: Prices, but: str = "") -> Any:
    return sum(share * prices[carrier] for carrier, share in shares.items() if carrier != but)


def _ratio(price: Any, share: Any) -> Any:
    return np.where((share > 0) & np.isfinite(price), price / share, np.inf)


def _merit_order(prices: list[Any], powers_kw: list[Any], load_kw: Any) -> Any:
    *columns, load_kw = np.broadcast_arrays(*prices, *powers_kw, load_kw)
    price, kw = np.array(columns[: len(prices)]), np.array(columns[len(prices) :])
    order = price.argsort(axis=0)
    price, kw = (np.take_along_axis(each, order, axis=0) for each in (price, kw))
    dearest = np.where(np.isfinite(price), price, price[0]).max(axis=0)
    return np.minimum(np.where(kw.cumsum(axis=0) > load_kw, price, np.inf).min(axis=0), dearest)


def _mean_of_cheapest(prices: Floats, steps: Any) -> Floats:
    """Along the last axis. `steps` need not be whole, and is taken as at least 1."""
    weights = np.clip(np.maximum(steps, 1) - np.arange(prices.shape[-1]), 0, 1)
    mean: Floats = (np.sort(prices) * weights).sum(axis=-1) / weights.sum(axis=-1)
    return mean


def end_pricing(
    ends: Collection[End],
    flows: Mapping[str, Flow],
    stocks: Collection[Stock],
    costs: tuple[Expr, Expr, Expr],
    series: Mapping[str, Expr],
    bought: Collection[str],
) -> EndPricing:
    """Read the routes off a plant's flows.

    ## Arguments
    - `flows`: all but the penalties, and the overruns, which repeat another flow.
    - `costs`: per hour: the plant's, and the least and the most that tiers can add to them.
    - `series`: what stands for each series.
    - `bought`: the flows that come from outside, even if they are free.
    """

    def of_series(formula: Expr, otherwise: float = 0.0) -> Expr:
        return Expr.of(formula.evaluate(series) if formula.symbols <= series.keys() else otherwise)

    own, *tiers = ({n: of_series(p) for n, p in cost.split(flows)[0].items()} for cost in costs)
    moved = {  # for a flow, a stock of its own device
        name: stock
        for stock in sorted(stocks, key=lambda stock: stock.has_capacity)
        for name in stock.update.symbols & flows.keys()
        if stock.device == flows[name].device
    }
    routes: list[Route] = []
    harvested: list[str] = []
    loads_kw: dict[str, Expr] = {}
    for name, flow in flows.items():
        takes = {c: of_series(-s) for c, s in flow.carriers.items() if s and not _is_positive(s)}
        gives = {c: of_series(s) for c, s in flow.carriers.items() if _is_positive(s)}
        price, stock = own.get(name, ZERO), moved.get(name)
        is_service = stock and not (stock.has_capacity or gives or flow.binary)  # a car or a room
        if flow.role is Role.DEMAND or is_service:
            for carrier, share in takes.items():
                kw = share * of_series(flow.max_kw) if flow.fixed else ZERO
                loads_kw[carrier] = loads_kw.get(carrier, ZERO) + kw
        elif flow.binary or (stock and stock.is_store) or not flow.max_kw:
            continue
        elif not (takes or name in bought or _is_positive(price)):
            harvested += gives
        elif flow.carriers and not flow.fixed:
            least, most = (price + each.get(name, ZERO) for each in tiers)
            routes.append(Route(takes, gives, least, most, of_series(flow.max_kw, UNLIMITED)))

    flow_prices = {name: own.get(name, ZERO) for end in ends for name in end.flows}
    carriers = [c for route in routes for c in (*route.takes, *route.gives)]
    carriers += [*harvested, *(end.carrier for end in ends)]
    formulas = [*flow_prices.values(), *loads_kw.values()]
    for route in routes:
        formulas += [*route.takes.values(), *route.gives.values(), *route[2:]]
    inputs = set().union(*(f.symbols for f in formulas), *(end.inputs for end in ends))
    return EndPricing(
        tuple(ends),
        tuple(routes),
        loads_kw,
        tuple(harvested),
        flow_prices,
        tuple(dict.fromkeys(carriers)),
        tuple(sorted(inputs)),
    )


def _is_positive(formula: Expr) -> bool:
    return max(formula.terms.values(), default=0) > 0
