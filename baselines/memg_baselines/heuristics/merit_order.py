"""What more or less demand would cost on each carrier, in each step of the outlook.

The plant's own dispatch tells: it is offered to buy and to sell at a few prices. What it takes of
each offer, and what that adds to its cost, are the rungs of the carrier's merit order.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from memg_baselines.heuristics.peak_limit import PeakLimits
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Input
from memg_env.model.traits import meters
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

ANY_PRICE = 200.0  # in typical prices
MARGIN = 1e-3  # likewise; by this an offer beats the marginal price
IN_HAND = 0.02  # of the usual price: cheap energy now is worth this more than that of a forecast
GIVEN, TAKEN, PRICE = range(3)  # the inputs of an offer: the most kW each way, and their price


class MeritOrder(NamedTuple):
    """A carrier's price against its further demand, which is negative where a store gives."""

    edges_kw: Floats  # [step, rung + 1], rising
    prices: Floats  # [step, rung], per kWh
    booked_kw: Floats  # [step]: the demand of the devices that have been planned so far


class Dispatch:
    """The plant without the devices whose flows and stocks are `planned`, and with offers instead.

    `ranges_kw` has the most that those devices give to each carrier, and the most that they take.
    """

    def __init__(
        self, network: Network, planned: Collection[str], ranges_kw: Mapping[str, Floats]
    ) -> None:
        self.peaks = PeakLimits(network)
        rest = self.peaks.added_to(_without(network, {*planned, *self.peaks.replaced}))
        self.network = _with_offers(rest, ranges_kw)
        self._carriers, self._ranges_kw = list(ranges_kw), np.array([*ranges_kw.values()])
        self._margin = MARGIN * min(network.typical_price, self.peaks.surcharge or np.inf)
        self._any_price = ANY_PRICE * network.typical_price + 2 * self.peaks.surcharge
        offers = 6 if self.peaks.surcharge else 5
        self._model = RolloutModel(self.network, network.day_steps, offers, relaxed=True)
        self._series = list(rest.series_names)
        self._inputs = slice(len(rest.inputs), len(self.network.inputs))
        columns = [[self._model.columns[name] for name in _flows_of(c)] for c in ranges_kw]
        self._flows = np.array(columns, int).reshape(-1, 2).T
        self._alike: dict[str, list[int]] = {}
        for index, carrier in enumerate(ranges_kw):
            self._alike.setdefault(carrier.rpartition(".")[2], []).append(index)
        self._orders: dict[str, MeritOrder] = {}

    def load(self, series: Mapping[str, Floats], levels: Mapping[str, float], steps: int) -> None:
        """Take a new outlook, in which nothing is booked and all `actions` are 0."""
        series = {**series, **self.peaks.series(levels, steps)}
        for name in self._series:
            self._model.set_series(name, series[name])
        self._model.inputs[..., self._inputs] = 0.0
        self._model.initial_stocks[:] = [levels[name] for name in self.network.stocks]
        self.actions = np.zeros((steps, len(self.network.actions)))
        self._orders = {}

    def cost(self, actions: Floats) -> float:
        """Of the whole outlook."""
        self._model.run(actions, slice(1))
        return float(self._model.costs[0].sum())

    def merit_order(self, carrier: str) -> MeritOrder:
        """It is read when first needed, and so beside all that is booked on other carriers.

        Hubs read their carriers of one name together, and each keeps its own marginal price.
        """
        if carrier not in self._orders:
            self._read(self._alike[carrier.rpartition(".")[2]])
        return self._orders[carrier]

    def _read(self, alike: list[int]) -> None:
        model, steps = self._model, len(self.actions)
        offers = np.zeros((model.copies, steps, len(self._carriers), 3))
        for carrier, order in self._orders.items():
            booked, kw = offers[:, :, self._carriers.index(carrier)], order.booked_kw
            booked[..., GIVEN], booked[..., TAKEN] = np.maximum(-kw, 0), np.maximum(kw, 0)
            booked[..., PRICE] = np.copysign(self._any_price, kw)
        self._run(offers, slice(1))
        marginal = np.transpose([model.duals(self._carriers[index]) for index in alike])
        marginal = marginal.clip(-self._any_price, self._any_price)

        # From the least demand to the most: all that is of use, what is at the marginal price,
        # nothing, what is at that price again, what fits under the peak limit, and all there is.
        under_peak = [self.peaks.surcharge / 8] if self.peaks.surcharge else []
        markups = np.array([0, -self._margin, 0, self._margin, *under_peak, self._any_price])
        prices = marginal + markups[:, None, None]
        prices[0] = np.minimum(marginal, 0) - self._margin
        offers[:, :, alike, PRICE] = prices
        offers[:2, :, alike, GIVEN], offers[3:, :, alike, TAKEN] = self._ranges_kw[alike].T
        self._run(offers, slice(None))

        demands_kw = model.history[..., self._flows[TAKEN]] - model.history[..., self._flows[GIVEN]]
        costs = model.costs / self.network.step_hours + (demands_kw * offers[..., PRICE]).sum(2)
        edges_kw, costs = self.peaks.levelled(model, demands_kw[..., alike], costs)
        widths_kw = np.diff(edges_kw, axis=0)
        total_kw = np.maximum(widths_kw.sum(axis=2), 1e-9 * self.network.typical_kw)
        markups = (np.diff(costs, axis=0) - (widths_kw * marginal).sum(axis=2)) / total_kw
        prices = marginal + markups[..., None]
        usual = np.abs(marginal).clip(max=self._any_price / 50).mean(axis=0)
        prices[:, 0] -= IN_HAND * usual * (prices[:, 0] < usual / 2)
        for place, index in enumerate(alike):
            self._orders[self._carriers[index]] = MeritOrder(
                np.maximum.accumulate(edges_kw[..., place]).T.copy(),
                prices[..., place].T.copy(),
                np.zeros(steps),
            )

    def _run(self, offers: Floats, copies: slice) -> None:
        self._model.inputs[:, : offers.shape[1], self._inputs] = offers.reshape(
            *offers.shape[:2], -1
        )
        self._model.run(self.actions, copies)


def _flows_of(carrier: str) -> tuple[str, str]:
    return f"{carrier}\0offer.given", f"{carrier}\0offer.taken"


def _with_offers(network: Network, ranges_kw: Mapping[str, Floats]) -> Network:
    """On each carrier, the plant may buy up to so many kW at a price, or sell them."""
    inputs, flows, sizes = dict(network.inputs), dict(network.flows), dict(network.magnitudes)
    for carrier, range_kw in ranges_kw.items():
        price = f"{carrier}\0offer.price"
        for name, sign in zip(_flows_of(carrier), (1, -1), strict=True):
            most_kw, earns = Expr.symbol(f"{name}_kw"), sign * Expr.symbol(price)
            flows[name] = Flow(name, {carrier: Expr.of(sign)}, most_kw, earns)
            inputs[most_kw.name] = Input(most_kw.name, published=True, sampled=False)
            sizes[name] = sizes[most_kw.name] = range_kw.max()
        inputs[price], sizes[price] = Input(price, True, False), network.typical_price
    return replace(network, inputs=inputs, flows=flows, magnitudes=sizes)


def _without(network: Network, names: set[str]) -> Network:
    """Without these flows, and with these stocks and all meters standing still.

    A step's cost then does not depend on the offers before it.
    """
    gone = names & network.flows.keys()

    def rest(formula: Expr) -> Expr:
        return formula.split(gone)[1]

    still = names | {stock.name for stock in meters(network)}
    stocks = {
        name: replace(stock, update=Expr.symbol(name) if name in still else rest(stock.update))
        for name, stock in network.stocks.items()
    }
    limits = {
        name: replace(limit, margin=rest(limit.margin), rounding=rest(limit.rounding))
        for name, limit in network.limits.items()
        if getattr(limit, "flow", None) not in gone
        and rest(limit.margin).symbols & network.flows.keys()
    }
    return replace(
        network,
        flows={name: flow for name, flow in network.flows.items() if name not in gone},
        stocks=stocks,
        limits=limits,
        charges={name: rest(cost) for name, cost in network.charges.items()},
        switches=tuple(switch for switch in network.switches if switch.first not in gone),
        actions=tuple(action for action in network.actions if action.positive not in gone),
    )
