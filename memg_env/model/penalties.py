"""The value of lost load: which demand may go unserved, at what price, and what price is safe.

The penalty is exact only if it exceeds what a kWh can be worth in the plant. Below that, an optimum
would shed or dump energy on purpose.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from memg_env.model.end_prices import LONGEST_ROUTE
from memg_env.model.expr import ZERO, Expr
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.network import Network
from memg_env.model.primitives import Equation, Flow, Role
from memg_env.utils.array_types import Floats

SMALL_LOAD = 0.1  # the share of its full load for which a unit may have to be switched on
LONGEST_ACCOUNT = 3  # unpriced flows before a charge: a window's mean, a day's peak, a period's
SMALL_VIOLATION = 0.1  # of that small load: a reserve may lack any amount, however little


@dataclass(frozen=True, kw_only=True)
class OwnUnserved(Flow):
    """The unserved power of one load. The carrier's own flow then stands for the other loads."""

    devices: tuple[str, ...]  # the load, and its demand response


def own_unserved(network: Network) -> list[OwnUnserved]:
    return [flow for flow in network.unserved if isinstance(flow, OwnUnserved)]


def violations(network: Network) -> list[Flow]:
    return [flow for flow in network.flows.values() if flow.role is Role.VIOLATION]


def covered_flows(network: Network, unserved: Flow) -> list[Flow]:
    """The demand flows that make up what this flow may leave unserved."""
    flows = network.demand_flows(*unserved.carriers)
    if isinstance(unserved, OwnUnserved):
        return [flow for flow in flows if flow.device in unserved.devices]
    apart = {device for own in own_unserved(network) for device in own.devices}
    return [flow for flow in flows if flow.device not in apart]


def covered_demand(network: Network, unserved: Flow) -> Expr:
    """Its upper limit: what those loads take, after demand response."""
    (carrier,) = unserved.carriers
    flows = covered_flows(network, unserved)
    return -Expr.sum(flow.carriers[carrier] * Expr.symbol(flow.name) for flow in flows)


def expects_shortage(network: Network) -> bool:
    """Whether unserved load is part of the plant's design: it has outages, or ranks its loads."""
    return bool(own_unserved(network) or network.outages)


def miss_prices(network: Network) -> dict[str, float]:
    """For each stock, what a kWh off its target or below its due level costs.

    Load that is shifted and never made up has gone unserved, so it costs the load's own price.
    """
    own = {name: flow.price.constant for flow in own_unserved(network) for name in flow.devices}
    return {n: own.get(n.rpartition(".")[0], network.penalty_price) for n in network.stocks}


def penalty_range(network: Network) -> tuple[float, float]:
    """The lowest and the highest of the penalty price and the loads' own prices."""
    prices = [network.penalty_price, *(flow.price.constant for flow in own_unserved(network))]
    return min(prices), max(prices)


def with_dearer_penalties(network: Network, factor: float) -> Network:
    flows = {
        name: replace(flow, price=flow.price * factor) if flow.is_penalty else flow
        for name, flow in network.flows.items()
    }
    return replace(network, flows=flows, penalty_price=factor * network.penalty_price)


def rounded_up(value: float) -> float:
    """To one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return float(f"{math.ceil(value / unit - 1e-9) * unit:.1g}")


def safe_penalty_price(network: Network, series: Mapping[str, Floats]) -> float:
    """Twice the most that a kWh can be worth, or 1 if nothing has a price.

    Where a violation costs a share of the penalty, that share must be safe too.
    """
    gains = shedding_gains(network, series).values()
    worth = max(*gains, _Prices(network, series).highest_relief())
    cheapest = min((f.price.constant for f in violations(network)), default=math.inf)
    if (share := cheapest / min(penalty_range(network))) < 1:
        worth /= share * SMALL_VIOLATION
    return rounded_up(2 * worth) if worth > 0 else 1.0


def shedding_gains(network: Network, series: Mapping[str, Floats]) -> dict[str, float]:
    """For each carrier, the most that paying the penalty on a kWh could save or earn.

    That is the dearest way to supply it, with losses, peak charges, emissions and starts; or the
    best price for selling it, for taking it, or for leaving it in a store.
    """
    prices = _Prices(network, series)
    flows = [f for f in network.flows.values() if f.carriers and not f.is_penalty and not f.fixed]
    flows = [flow for flow in flows if not flow.binary and flow.max_kw]
    routes = _dearest_routes(network, flows, prices)
    gains = {carrier: route.price for carrier, route in routes.items()}
    for flow in flows:
        earned = -prices.lowest(prices.of(flow))
        for carrier, part in flow.carriers.items():
            if size := min(abs(prices.lowest(part)), abs(prices.highest(part))):
                gains[carrier] = max(gains[carrier], earned / size)
    for stock in network.stocks.values():
        moved_by = stock.update.symbols & network.flows.keys()
        for carrier in {c for name in moved_by for c in network.flows[name].carriers}:
            stated = (abs(network.timetables[name][-1]) for name in stock.end_prices or ())
            gains[carrier] = max([gains[carrier], *stated])
    return {c: gain * _storage_losses(network, c) for c, gain in gains.items()}


def _dearest_routes(network: Network, flows: list[Flow], prices: _Prices) -> dict[str, _Route]:
    """For each carrier, a longest path by Bellman-Ford relaxation that visits no carrier twice."""
    routes = {carrier: _Route(0.0, frozenset()) for carrier in network.carriers}
    for _ in range(min(len(routes), LONGEST_ROUTE)):
        for flow in flows:
            inputs = {
                c: -prices.lowest(s) for c, s in flow.carriers.items() if prices.lowest(s) < 0
            }
            price = prices.with_charges(flow, routes)
            price += sum(share * routes[c].price for c, share in inputs.items())
            through = frozenset(inputs).union(*(routes[c].through for c in inputs))
            for carrier in flow.carriers.keys() - through:
                share = prices.lowest(flow.carriers[carrier])
                if share > 0 and price / share > routes[carrier].price:
                    routes[carrier] = _Route(price / share, through)
    return routes


def _storage_losses(network: Network, carrier: str) -> float:
    """The most kWh that one out of a store took to put in."""
    worst = 1.0
    for stock in network.stocks.values():
        shares, _ = stock.update.split(network.flows)
        gains = [s.constant for n, s in shares.items() if carrier in network.flows[n].carriers]
        if stock.is_store and gains and min(gains) < 0 < max(gains):
            worst = max(worst, -min(gains) / max(gains))
    return worst


class _Route(NamedTuple):
    """A way to supply a carrier."""

    price: float  # per kWh
    through: frozenset[str]  # the carriers on its way


class _Prices:
    """Bounds on what each flow costs, over the values that the series take."""

    def __init__(self, network: Network, series: Mapping[str, Floats]) -> None:
        self._network = network
        self._intervals = {name: Interval(0, size) for name, size in network.magnitudes.items()}
        self._intervals |= {
            n: Interval.around(at) for n, at in {**network.timetables, **series}.items()
        }
        self._prices, _ = Expr.sum(network.costs.values()).split(network.flows)
        self._limits = [
            {
                name: share
                for name, share in limit.margin.split(network.flows)[0].items()
                if not network.flows[name].is_penalty
                # A curve's losses follow from its equations, and make no room in other limits.
                if isinstance(limit, Equation) or not self._is_loss(network.flows[name])
            }
            for limit in network.limits.values()
        ]

    def _is_loss(self, flow: Flow) -> bool:
        takes = all(self.highest(share) < 0 for share in flow.carriers.values())
        return flow.name in self._network.tied and bool(flow.carriers) and takes

    def of(self, flow: Flow) -> Expr:
        return self._prices.get(flow.name, ZERO)

    def highest(self, formula: Expr) -> float:
        return interval_of(formula, self._intervals).high

    def lowest(self, formula: Expr) -> float:
        return interval_of(formula, self._intervals).low

    def with_charges(self, flow: Flow, routes: Mapping[str, _Route], depth: int = 0) -> float:
        """Its own price, and that of whatever must make room for it: a higher peak, or a start."""
        price = max(self.highest(self.of(flow)), 0.0)
        for shares in self._limits:
            if (need := -self.lowest(shares.get(flow.name, ZERO))) > 0:
                price += need * max(
                    (
                        self._price_of_room(name, share, routes, depth)
                        for name, share in shares.items()
                    ),
                    default=0.0,
                )
        return price

    def highest_relief(self) -> float:
        """The most that one kWh spares of a soft limit's price, such as that of discomfort.

        In a stock that decays, the kWh helps for 1 / (1 − retention) steps.
        """
        network, most = self._network, 0.0
        for limit, shares in zip(network.limits.values(), self._limits, strict=True):
            room = {name: self.highest(share) for name, share in shares.items()}
            helping = [network.flows[name] for name in room if room[name] > 0]
            per_kw = max((room[f.name] for f in helping if f.carriers and not f.binary), default=0)
            kept = [
                network.stocks[n].retention for n in limit.margin.symbols & network.stocks.keys()
            ]
            steps = max((min(1 / (1 - r), network.episode_steps) for r in kept if r < 1), default=1)
            for flow in (f for f in helping if not f.carriers and not f.binary):
                price = max(steps * self.lowest(self.of(flow)), self.highest(self.of(flow)))
                most = max(most, price * per_kw / room[flow.name])
        return most

    def _price_of_room(
        self, name: str, share: Expr, routes: Mapping[str, _Route], depth: int
    ) -> float:
        flow, room = self._network.flows[name], self.highest(share)
        if room <= 0 or (flow.carriers and not flow.binary and name not in self._network.tied):
            return 0.0
        if flow.reluctant and not flow.binary and not self.of(flow) and depth < LONGEST_ACCOUNT:
            return self.with_charges(flow, routes, depth + 1) / room
        burnt = sum(max(-self.lowest(s), 0) * routes[c].price for c, s in flow.carriers.items())
        if flow.binary:
            room *= SMALL_LOAD
        return max(self.highest(self.of(flow)) + burnt, 0.0) / room
