"""Bound propagation: what can really flow in a plant, whatever limits were typed.

This is the feasibility-based bound tightening of a MILP presolve. A row Σ a·x + r ≥ 0 with a_j < 0
gives x_j ≤ (max r + Σ_{a_i > 0} a_i · max x_i) / −a_j, and rows are swept until nothing changes.

The balances tighten further: a flow takes no more than its inputs can supply, and gives no more
than one of its outputs can use. Energy that is bought only to be thrown away as a penalised surplus
does not count, since the env never does that. The solvers' magnitudes follow from these bounds.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from memg_env.model.expr import UNLIMITED, Expr
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Stock

MAX_ROUNDS = 12  # stopping early only leaves the bounds wider
SUM_BLOCK = 64


class BoundPropagation:
    """How large each symbol of a network can get, while its series stay in the given intervals.

    `intervals` has that for every symbol. The rest is for the `adjustable` flows: `typed` is a
    flow's own limit, `allowed` what the rules leave of it, and `forced` what they may demand.
    """

    def __init__(self, network: Network, series: Mapping[str, Interval]) -> None:
        self._network = network
        self._flows = [flow for flow in network.flows.values() if not flow.is_penalty]
        self.adjustable = {f.name: f for f in self._flows if not f.fixed and not f.binary}
        self._exclusive_with: dict[str, set[str]] = defaultdict(set)
        for switch in network.switches:
            self._exclusive_with[switch.first].add(switch.second)
            self._exclusive_with[switch.second].add(switch.first)
        self._stores = [stock for stock in network.stocks.values() if stock.is_store]
        self.storing = {name for stock in self._stores for name in stock.update.symbols}
        self._rules = [margin.split(self.adjustable) for margin in self._margins()]

        self.intervals = dict(series)
        self.intervals |= {name: self._declared(stock) for name, stock in network.stocks.items()}
        self.intervals |= {
            _top(stock): Interval(stock.maximum, stock.maximum) for stock in self._stores
        }
        for flow in self._flows:  # a fixed one may follow from an earlier one
            self.intervals[flow.name] = self._typed(flow)
        self.typed = {name: self.intervals[name].high for name in self.adjustable}
        self.forced = self._forced()
        self._settle(by_balances=False)
        self.allowed = {name: self.intervals[name].high for name in self.adjustable}
        self._settle(by_balances=True)

    def __getitem__(self, symbol: str) -> float:
        return self.intervals[symbol].size

    def of(self, formula: Expr) -> Interval:
        return interval_of(formula, self.intervals)

    def cap(self, most: Mapping[str, float]) -> None:
        """Hold these flows lower, and follow what that means for the others."""
        for name, kw in most.items():
            self._hold_below(name, kw)
        self._settle(by_balances=True)

    def _settle(self, by_balances: bool) -> None:
        for _ in range(MAX_ROUNDS):
            before = dict(self.intervals)
            self._follow_stocks(by_balances)
            self._follow_rules()
            if by_balances:
                self._follow_balances()
            if self.intervals == before:
                return

    def _hold_below(self, flow: str, kw: float) -> None:
        kw = max(kw, self.forced.get(flow, 0.0))
        self.intervals[flow] = Interval(0.0, min(self.intervals[flow].high, kw))

    def _typed(self, flow: Flow) -> Interval:
        if flow.fixed:
            return self.of(flow.max_kw)
        return Interval(0.0, 1.0 if flow.binary else max(self.of(flow.max_kw).high, 0.0))

    def _declared(self, stock: Stock) -> Interval:
        size = max(self.of(stock.size).size, abs(stock.initial))
        low = stock.minimum if np.isfinite(stock.minimum) else -size
        return Interval(low, min(stock.maximum, UNLIMITED) if stock.has_capacity else size)

    def _margins(self) -> Iterator[Expr]:
        penalties = {name for name, flow in self._network.flows.items() if flow.is_penalty}
        margins = (limit.margin for limit in self._network.limits.values())
        yield from (margin for margin in margins if margin.symbols.isdisjoint(penalties))
        for stock in self._stores:
            if np.isfinite(stock.minimum):
                yield stock.update - stock.minimum
            if stock.has_capacity:
                yield Expr.symbol(_top(stock)) - stock.update

    def _forced(self) -> dict[str, float]:
        """What rules such as a minimum load can demand of a flow, whether or not it is of use."""
        stocks = self._network.stocks.items()
        at_start = self.intervals | {name: Interval(s.initial, s.initial) for name, s in stocks}
        forced: dict[str, float] = {}
        for shares, rest in self._rules:
            if (missing := -interval_of(rest, at_start).low) > 0:
                accounts = {name for name in shares if not self.adjustable[name].carriers}
                is_met = any(self.of(shares[n]).low * self.typed[n] >= missing for n in accounts)
                for name, share in shares.items():
                    if (least := self.of(share).low) > 0 and (name in accounts or not is_met):
                        forced[name] = max(forced.get(name, 0.0), missing / least)
        return {name: min(kw, self.typed[name]) for name, kw in forced.items()}

    def _follow_stocks(self, must_end_on_target: bool) -> None:
        steps = self._network.episode_steps
        for name, stock in [*self._network.stocks.items()][::-1]:  # a conveyor starts at its end
            low, high = self.intervals[name]
            moved = self.of(stock.update - stock.retention * Expr.symbol(name))
            if name not in stock.update.symbols:
                low, high = min(moved.low, stock.initial), max(moved.high, stock.initial)
            elif stock.has_capacity and 0 < stock.retention <= 1:
                high = min(high, max(stock.initial, 0) + steps * max(moved.high, 0))
                is_held = not stock.may_exceed and not stock.due
                if must_end_on_target and is_held and stock.target is not None:
                    drainable = max(stock.initial, stock.target) + steps * max(-moved.low, 0)
                    high = min(high, drainable / max(stock.retention**steps, 1e-3))
            self.intervals[name] = Interval(low, high)
            self.intervals[_top(stock)] = Interval(high, high)
        self.intervals |= {flow.name: self._typed(flow) for flow in self._flows if flow.fixed}

    def _follow_rules(self) -> None:
        for shares, rest in self._rules:
            slopes = {name: self.of(share).high for name, share in shares.items()}
            helps = Amounts({n: slope * self[n] for n, slope in slopes.items() if slope > 0})
            room = self.of(rest).high
            for name, slope in slopes.items():
                if slope < 0:
                    self._hold_below(name, (room + self._total_beside(name, helps)) / -slope)

    def _follow_balances(self) -> None:
        gives: dict[str, dict[str, float]] = defaultdict(dict)
        takes: dict[str, dict[str, float]] = defaultdict(dict)
        spills: dict[str, dict[str, float]] = defaultdict(dict)
        for flow in self._flows:
            for carrier, share in flow.carriers.items():
                low, high = self.of(share).times(self.intervals[flow.name])
                if low < 0:
                    takes[carrier][flow.name] = -low
                if high > 0:
                    gives[carrier][flow.name] = high
                if high > 0 and not self._stops_freely(flow):
                    spills[carrier][flow.name] = high
        given, taken, spilt = (
            {carrier: Amounts(kw[carrier]) for carrier in self._network.carriers}
            for kw in (gives, takes, spills)
        )
        for name, flow in self.adjustable.items():
            shares = {carrier: self.of(share) for carrier, share in flow.carriers.items()}
            inputs = {c: -share.high for c, share in shares.items() if share.high < 0}
            outputs = {c: share.low for c, share in shares.items() if share.high > 0}
            for carrier, needed in inputs.items():
                self._hold_below(name, self._total_beside(name, given[carrier]) / needed)
            if outputs and min(outputs.values()) > 0:
                uses = [self._total_beside(name, taken[c]) / share for c, share in outputs.items()]
                if sum(outputs.values()) < sum(inputs.values()):  # its losses shrink a surplus
                    uses += [
                        self._total_beside(name, spilt[c]) / share for c, share in inputs.items()
                    ]
                self._hold_below(name, max(uses))

    def _stops_freely(self, flow: Flow) -> bool:
        is_held = flow.name in self.forced or flow.name in self.storing
        return flow.name in self.adjustable and len(flow.carriers) == 1 and not is_held

    def _total_beside(self, flow: str, amounts: "Amounts") -> float:
        """The sum over all that may run together with `flow`."""
        return amounts.total_without(self._exclusive_with[flow])


def find_magnitudes(network: Network, bounds: BoundPropagation) -> dict[str, float]:
    """The size of each series, flow and stock, against which solvers measure their tolerances.

    They grow in proportion with the plant, so no result depends on its units. A stock's is its
    move in a step. Only a timetable's can be 0.
    """
    sizes = {name: bounds[name] for name in bounds.intervals}

    def size_of(formula: Expr) -> float:
        positive = Expr({factors: abs(scale) for factors, scale in formula.terms.items()})
        return interval_of(positive, {s: Interval(0, sizes[s]) for s in formula.symbols}).high

    carried = {n: f for n, f in network.flows.items() if f.carriers and not f.is_penalty}
    powers: dict[str, list[float]] = defaultdict(list)
    for name, flow in carried.items():
        for carrier, share in flow.carriers.items():
            powers[carrier].append(size_of(share) * sizes[name])
    largest_kw = max((max(each) for each in powers.values()), default=0.0) or 1.0
    for name, flow in network.flows.items():
        if flow.is_penalty or (flow.carriers and not sizes[name]):
            kw = max((max(powers[c]) for c in flow.carriers), default=0.0) or largest_kw
            sizes[name] = kw / (max(map(size_of, flow.carriers.values()), default=0.0) or 1.0)

    # A flow that only keeps accounts, as a peak's rise does, is as large as what it accounts for.
    for limit in network.limits.values():
        shares, _ = limit.margin.split(network.flows)
        real = sum(
            size_of(share) * sizes[name] for name, share in shares.items() if name in carried
        )
        for name, share in shares.items():
            if name in bounds.adjustable and name not in carried and real * size_of(share):
                sizes[name] = min(sizes[name], real / size_of(share))
    sizes |= {name: largest_kw for name in network.flows if not sizes[name]}

    for name, stock in network.stocks.items():
        move = size_of(stock.update.split({name})[1])
        sizes[name] = min(filter(None, (move, sizes[name])), default=largest_kw)
    return {
        name: sizes[name] or float(name not in network.timetables)
        for name in (*network.series_names, *network.flows, *network.stocks)
    }


def _top(stock: Stock) -> str:
    """The symbol for the highest level that it can have a use for."""
    return f"{stock.name}\0top"


class Amounts:
    """Named amounts that are summed many times, each time without a few of them.

    It sums in blocks, as subtracting from the total would lose small amounts beside vast ones.
    """

    def __init__(self, amounts: Mapping[str, float]) -> None:
        values = list(amounts.values())
        self._places = {name: divmod(index, SUM_BLOCK) for index, name in enumerate(amounts)}
        self._blocks = [
            values[first : first + SUM_BLOCK] for first in range(0, len(values), SUM_BLOCK)
        ]
        self._sums = [sum(block) for block in self._blocks]

    def total_without(self, names: Collection[str]) -> float:
        changed: dict[int, list[float]] = {}
        for block, place in (self._places[name] for name in names if name in self._places):
            changed.setdefault(block, self._blocks[block].copy())[place] = 0.0
        sums = self._sums.copy()
        for block, values in changed.items():
            sums[block] = sum(values)
        return sum(sums)
