"""The built-in value function, from stochastic dual dynamic programming (SDDP) on training days.

A stage is a day of the run. Going back from the run's end, with w for the day before's weather,

    V_d(s, w) = Σ_w' P(w' | w) · min (cost of a sample day in weather w' + V_d+1(s', w'))

Each solve of that LP gives a cut: its cost, with the duals of the initial levels s as slopes.
V has a term for each device, and is fitted in two passes:

- The far pass values what lasts: meters until they are read, and slow stores to the run's end. In
  it, all other stocks end each day as they begin it.
- The near pass values those others, such as a battery, a room or a running unit, a week at a time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from memg_baselines.milp.dispatch import typical_cost
from memg_baselines.milp.highs import own_thread_pool
from memg_baselines.mpc.calendar import Calendar
from memg_baselines.mpc.day_lp import DayLP
from memg_baselines.mpc.sample_days import SampleDays
from memg_baselines.mpc.value_function import ROWS, Cuts, layout_of
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Stock
from memg_env.model.traits import meters
from memg_env.utils.array_types import Floats

SLOW_HOURS = 36  # a store that takes longer to fill or drain is valued in the far pass
NEAR_DAYS = 7
RUN_IN_DAYS = 2  # of the near pass, before its cuts have forgotten how it began
NEAR_TERMS = 3  # if there are more stocks, several share a term
TOLERANCE = 1e-4  # of a typical day's cost
INSET = 1e-4  # of a line: at a bound itself, the duals are not unique

Levels = dict[str, float]
Line = tuple[Levels, Levels]  # along which a term gets its cuts
Value = list[list[Cuts]]  # [weather, term]


class ValueTerm(NamedTuple):
    stocks: tuple[str, ...]
    lines: list[Line]


class FittedValue:
    """Call `begin` for each run. The days are fitted when they are first asked for."""

    def __init__(self, network: Network, priced: Network, calendar: Calendar) -> None:
        """`priced` is the network that still knows its end prices."""
        self._network, self._priced, self._calendar = _with_free_meters(network), priced, calendar
        self._near_terms = _near_terms(network)
        self._lps: dict[tuple[object, ...], DayLP] = {}
        self._tolerance = TOLERANCE * typical_cost(network) * network.day_steps

    def begin(self, samples: SampleDays, first_levels: Mapping[str, float], reach: int) -> None:
        """`reach` is the most days that the far pass looks ahead."""
        self._samples, self._first_levels, self._reach = samples, first_levels, reach
        self._far_terms = _far_terms(self._network, self._calendar)
        self._far: dict[int, Value] = {}
        self.forget_near()

    def forget_near(self) -> None:
        self._near: dict[int, Value] = {}

    def terms(
        self, day: int, weather: int, levels: Mapping[str, float], given: Mapping[str, float]
    ) -> tuple[list[Cuts], list[Cuts]]:
        """The far and the near ones as that day begins, after a day in this weather.

        `levels` are the present ones. `given` are series that keep one value, besides the calendar.
        """
        self._levels, self._given = levels, given
        with own_thread_pool():
            if day not in self._near:
                self._fit_near(day)
            return self._far_value(day)[weather], self._near[day][weather]

    def _far_value(self, day: int) -> Value:
        if not self._far_terms or day >= self._network.episode_days:
            return self._flat(self._far_terms)
        if day not in self._far:
            self._fit_far(day)
        return self._far[day]

    def _fit_far(self, first: int) -> None:
        last = self._last_day_that_matters(first)
        is_cut_short = last >= first + self._reach
        last = min(last, first + self._reach)
        stocks = [self._network.stocks[name] for term in self._far_terms for name in term.stocks]
        base = {s.name: self._levels[s.name] if s.is_store else s.initial for s in stocks}
        value, near = self._flat(self._far_terms), self._flat(self._near_terms)
        self._forget()
        for day in range(last, first - 1, -1):
            lp = self._load(day, value, near, is_last=is_cut_short and day == last, cycles=True)
            value = self._backed_up(lp, self._far_terms, base, value)
            if not is_cut_short or day <= (first + last) // 2:
                self._far.setdefault(day, value)

    def _fit_near(self, first: int) -> None:
        days = self._network.episode_days
        end = min(first + NEAR_DAYS + RUN_IN_DAYS, days) if self._near_terms else first
        far = {day: self._far_value(day + 1) for day in range(first - 1, min(end + 1, days))}
        value = self._near[first] = self._flat(self._near_terms)
        lasting = {name: self._levels[name] for term in self._far_terms for name in term.stocks}
        lines = (line for term in self._near_terms for line in term.lines)
        base = lasting | {n: (low[n] + high[n]) / 2 for low, high in lines for n in low}
        self._forget()
        if first < end < days:
            lp = self._load(end, far[end], value, is_last=False, cycles=True)
            value = self._linear(lp.cycle_slopes()) if lp.solve(lasting) else value
        for day in range(end - 1, first - 1, -1):
            lp = self._load(day, far[day], value, is_last=False, cycles=False)
            value = self._backed_up(lp, self._near_terms, base, value)
            if day < first + NEAR_DAYS or end == days:
                self._near[day] = value

    def _backed_up(self, lp: DayLP, terms: list[ValueTerm], base: Levels, later: Value) -> Value:
        """A Bellman backup of each term, with the other stocks at their `base` levels."""
        value: Value = [[] for _ in later]
        for index, term in enumerate(terms):
            own = [list(base).index(name) for name in term.stocks]
            trials = [each for line in term.lines for each in self._trials(lp, base, line)]
            if not trials:
                for cuts, unchanged in zip(value, later, strict=True):
                    cuts.append(unchanged[index])
                continue
            trials += trials[-1:] * (ROWS * len(term.lines) - len(trials))
            levels, costs, slopes = map(np.array, zip(*trials, strict=True))
            slopes = slopes[..., own]  # [trial, sample, stock]
            intercepts = costs - costs.min(axis=0) - (slopes * levels[:, None, own]).sum(axis=2)
            for cuts, chances in zip(value, self._samples.transitions, strict=True):
                by_stock = dict(zip(term.stocks, (chances @ slopes).T, strict=True))
                cuts.append(Cuts(intercepts @ chances, by_stock))
        return value

    def _trials(self, lp: DayLP, base: Levels, line: Line) -> list[tuple[Floats, Floats, Floats]]:
        """The sandwich algorithm: each trial is where the chords lie furthest above the cuts.

        Returns each one's levels, and the samples' costs and slopes there.
        """
        low, high = (np.array(list((base | end).values())) for end in line)
        trials, points = [], []

        def attempt(share: float) -> bool:
            levels = low + share * (high - low)
            if found := lp.solve(dict(zip(base, levels.tolist(), strict=True))):
                costs, slopes = found
                trials.append((levels, costs, slopes))
                points.append((share, costs.mean(), slopes.mean(axis=0) @ (high - low)))
            return found is not None

        any(map(attempt, (INSET, 0.25)))
        any(map(attempt, (1 - INSET, 0.5 - INSET, 0.125)))
        while 1 < len(points) < ROWS:
            points.sort()
            gap, share = max(map(_gap, points, points[1:]))
            if gap <= self._tolerance or not attempt(share):
                break
        return trials

    def _load(self, day: int, far: Value, near: Value, *, is_last: bool, cycles: bool) -> DayLP:
        network = self._network
        is_last |= day == network.episode_days - 1
        days = self._samples.samples(day)
        steps = min(network.day_steps, network.episode_steps - day * network.day_steps)
        for series in days:
            series |= {name: np.full(steps, value) for name, value in self._given.items()}
            if is_last:
                series |= _end_prices(self._priced, series)
        values = [lasting + brief for lasting, brief in zip(far, near, strict=True)]
        key = steps, layout_of(values[0]), _pays_to_run_both(network, days)
        if key not in self._lps:
            cycling = [name for term in self._near_terms for name in term.stocks]
            self._lps[key] = DayLP(network, steps, key[1], cycling, key[2])
        self._lps[key].load(days, values, self._first_levels, is_last=is_last, cycles=cycles)
        return self._lps[key]

    def _forget(self) -> None:
        for lp in self._lps.values():
            lp.forget()

    def _flat(self, terms: list[ValueTerm]) -> Value:
        zeros = [np.zeros(ROWS * len(term.lines)) for term in terms]
        cuts = [Cuts(at, dict.fromkeys(t.stocks, at)) for t, at in zip(terms, zeros, strict=True)]
        return [cuts] * self._samples.weathers

    def _linear(self, slopes: Floats) -> Value:
        """The near terms with these slopes, [sample, stock]."""
        mean = iter(slopes.mean(axis=0))
        terms = [Cuts(0, {name: next(mean) for name in term.stocks}) for term in self._near_terms]
        return [terms] * self._samples.weathers

    def _last_day_that_matters(self, first: int) -> int:
        """The first day from that one on with a step that no lasting stock outlives."""
        network = self._network
        carries = np.zeros(network.episode_steps, bool)
        for name in (name for term in self._far_terms for name in term.stocks):
            shares, _ = network.stocks[name].update.split({*network.flows, *network.stocks})
            for share in shares.values():
                is_known = share.symbols <= self._calendar.series.keys()
                carries |= share.evaluate(self._calendar.series) != 0 if is_known else True
        carries[-1] = False
        return first + int(carries[first * network.day_steps :].argmin()) // network.day_steps


def _gap(left: Sequence[float], right: Sequence[float]) -> tuple[float, float]:
    """How far the chord between two trials lies above their cuts where those cross, and where."""
    (x0, cost0, slope0), (x1, cost1, slope1) = left, right
    chord = (cost1 - cost0) / (x1 - x0) if x1 > x0 else slope0
    if not slope0 < chord < slope1:
        return 0.0, x0
    width = (x1 - x0) * (slope1 - chord) / (slope1 - slope0)
    return (chord - slope0) * width, x0 + width


def _far_terms(network: Network, calendar: Calendar) -> list[ValueTerm]:
    """A slow store alone; a device's meters together, as one may take over another's level."""
    terms = [_term_of(network, [s]) for s in network.stocks.values() if _is_slow(network, s)]
    by_device: dict[str, list[Stock]] = {}
    for meter in meters(network):
        kept = meter.update.coefficient(meter.name)
        is_known = kept.symbols <= calendar.series.keys()
        readings = np.sum(kept.evaluate(calendar.series) == 0) if is_known else 0
        if readings < max(network.episode_days - 1, 2):  # or it is read each day
            by_device.setdefault(meter.device, []).append(meter)
    for stocks in by_device.values():
        lines = [line for stock in stocks for line in _term_of(network, [stock]).lines]
        terms.append(ValueTerm(tuple(stock.name for stock in stocks), lines))
    return terms


def _near_terms(network: Network) -> list[ValueTerm]:
    """Stocks that last, other than meters, slow stores and those tied to a day or an event."""
    lasting = {stock.name for stock in meters(network)}
    priced = {name for name, flow in network.flows.items() if flow.binary and flow.price}
    stocks = [
        stock
        for name, stock in network.stocks.items()
        if name in stock.update.symbols and name not in lasting and not stock.daily
        if not _is_slow(network, stock) and stock.update.symbols.isdisjoint(network.events)
        if name not in network.counts or stock.update.symbols & priced
        if stock.minimum < stock.maximum
    ]
    count = min(NEAR_TERMS, len(stocks))
    return [_term_of(network, stocks[first::count]) for first in range(count)]


def _term_of(network: Network, stocks: Sequence[Stock]) -> ValueTerm:
    """With one line, from all their lowest levels to all their highest."""
    low, high = {}, {}
    for stock in stocks:
        size = network.magnitudes[stock.name]
        may_fall = any(share < 0 for share in stock.update.terms.values())
        if stock.name in network.counts:
            low[stock.name], high[stock.name] = 0.0, 1.0
        elif stock.has_capacity:
            low[stock.name], high[stock.name] = stock.minimum, stock.maximum
        else:
            low[stock.name] = max(stock.minimum, -size * (may_fall or stock.retention > 0))
            high[stock.name] = 2 * size
    return ValueTerm(tuple(low), [(low, high)])


def _is_slow(network: Network, stock: Stock) -> bool:
    if not stock.has_capacity or stock.name in network.counts or stock.daily:
        return False
    gains, _ = stock.update.split(network.flows)
    moves = [gain.constant * network.magnitudes[name] for name, gain in gains.items()]
    least = min(sum(m for m in moves if m > 0), -sum(m for m in moves if m < 0))
    return stock.maximum - stock.minimum > SLOW_HOURS * network.steps_per_hour * least


def _with_free_meters(network: Network) -> Network:
    """A meter may rise by any amount in a step, so that each trial of its levels is feasible."""
    flows = dict(network.flows)
    for meter in meters(network):
        for name in meter.update.symbols & flows.keys():
            if not flows[name].carriers and not flows[name].max_kw.symbols:
                most = flows[name].max_kw + Expr.of(4 * network.magnitudes[meter.name])
                flows[name] = replace(flows[name], max_kw=most)
    return replace(network, flows=flows)


def _end_prices(network: Network, series: Mapping[str, Floats]) -> dict[str, Floats]:
    """As if the episode ended with these series."""
    names = {name for stock in network.stocks.values() for name in stock.end_prices or ()}
    fixed = {name: network.timetables[name][-len(series[name]) :] for name in names}
    return fixed | network.end_prices(series)


def _pays_to_run_both(network: Network, days: Sequence[Mapping[str, Floats]]) -> bool:
    """Whether the two sides of a switch earn money together, as buying and selling may."""
    prices = (
        network.flows[s.first].price + network.flows[s.second].price for s in network.switches
    )
    return any(np.min(price.evaluate(day)) < 0 for price in prices for day in days)
