"""A whole plant as primitives."""

from __future__ import annotations

import hashlib
import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.forecasts.events import Expectation
from memg_env.forecasts.outages import OutageRule
from memg_env.model.corridor import Corridor, Corridors
from memg_env.model.end_prices import EndPricing
from memg_env.model.expr import Expr
from memg_env.model.periods import ClockRule
from memg_env.model.primitives import (
    HOLD,
    Action,
    Equation,
    Event,
    Excess,
    Flow,
    Input,
    Limit,
    Peak,
    RequestRange,
    Role,
    Stock,
    Switch,
)
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest


@dataclass(frozen=True)
class Network:
    """The equations of a plant, without its data."""

    steps_per_hour: int
    episode_steps: int
    is_unbroken: bool  # whether its episodes are runs of any length
    penalty_price: float
    hubs: tuple[str, ...]
    carriers: tuple[str, ...]
    inputs: Mapping[str, Input]
    timetables: Mapping[str, Floats]  # the same in every episode, but see `timetables_on`
    flows: Mapping[str, Flow]
    stocks: Mapping[str, Stock]
    limits: Mapping[str, Limit]
    charges: Mapping[str, Expr]  # costs per hour, besides the flows' own prices
    reports: Mapping[str, Expr]  # further columns of the episode table
    connections: Mapping[str, Expr]  # for a carrier, the net power drawn from outside
    switches: tuple[Switch, ...]
    actions: tuple[Action, ...]
    optional_actions: tuple[Action, ...]  # dispatched by the env unless `control` names them
    magnitudes: Mapping[str, float] = field(default_factory=dict)  # see `find_magnitudes`
    peaks: tuple[Peak, ...] = field(default=(), repr=False)
    restarted: tuple[str, ...] = field(default=(), repr=False)  # see `starting_at`
    clock_rules: tuple[tuple[str, ClockRule], ...] = field(default=(), repr=False)  # by device
    end_pricing: EndPricing | None = None  # it fills in some timetables; see `with_corridors`

    @property
    def step_hours(self) -> float:
        return 1 / self.steps_per_hour

    @property
    def day_steps(self) -> int:
        return 24 * self.steps_per_hour

    @property
    def episode_days(self) -> int:
        """A run's last day may be shorter than the others."""
        return math.ceil(self.episode_steps / self.day_steps)

    @property
    def series_names(self) -> list[str]:
        return [*self.inputs, *self.timetables]

    def series(self, inputs: Floats | pd.DataFrame) -> dict[str, Floats]:
        """The columns of `inputs`, [step, input], by name; with the timetables and corridors.

        Pass an episode's table, so that the timetables follow the wall clock in its index.
        """
        timetables = self.timetables
        if isinstance(inputs, pd.DataFrame) and isinstance(inputs.index, pd.DatetimeIndex):
            timetables = self.timetables_on(inputs.index.tz_localize(None).to_numpy())
        timetables = {name: values[: len(inputs)] for name, values in timetables.items()}
        columns = dict(zip(self.inputs, np.asarray(inputs).T, strict=True))
        return self.with_corridors(columns | timetables)

    def timetables_on(self, wall_clock: NDArray[np.datetime64]) -> Mapping[str, Floats]:
        """The timetables of an episode with this clock, which daylight saving may have moved."""
        minutes = (wall_clock - wall_clock[:1].astype("M8[D]")) // np.timedelta64(1, "m")
        moved = {
            f"{device}.{name}": values
            for device, rule in self.clock_rules
            for name, values in rule(minutes).items()
        }
        return {**self.timetables, **moved}

    def timetables_at(self, step: int, hour: float | None) -> Mapping[str, Floats]:
        """The timetables that a controller expects, from the `hour` at which `step` begins."""
        if not self.clock_rules or hour is None:
            return self.timetables
        step_minutes = 60 // self.steps_per_hour
        start = (round(60 * hour) - step * step_minutes) % 1440
        if start not in self._timetables_by_start:
            clock = (start + step_minutes * np.arange(self.episode_steps)).astype("M8[m]")
            self._timetables_by_start[start] = self.timetables_on(clock)
        return self._timetables_by_start[start]

    @cached_property
    def _timetables_by_start(self) -> dict[int, Mapping[str, Floats]]:
        return {}

    @cached_property
    def corridors(self) -> list[Corridor]:
        return [stock.corridor for stock in self.stocks.values() if stock.corridor]

    @property
    def parameter_names(self) -> list[str]:
        """The series that a plan depends on. The kernel gets the corridors' bounds as its reach."""
        return [*self.series_names, *(name for each in self.corridors for name in each.bounds)]

    def with_corridors(
        self, series: Mapping[str, Floats], now: int = 0, levels: Mapping[str, float] | None = None
    ) -> dict[str, Floats]:
        """These series, each [..., step] from the start of a day, and the corridors that follow.

        So do the end prices, as if the episode ended with these series. A plan that starts in step
        `now` of that day gives its `levels` then.
        """
        corridors = self._stacked_corridors.series(series, now, levels)
        return {**series, **corridors, **self.end_prices(series)}

    def end_prices(self, series: Mapping[str, Floats]) -> dict[str, Floats]:
        """The timetables of `Stock.end_prices` that follow from the series, if these end so.

        They are read off the last day, so give a whole one.
        """
        return self.end_pricing.series(series, self.day_steps) if self.end_pricing else {}

    @cached_property
    def _stacked_corridors(self) -> Corridors:
        return Corridors(self.corridors, self.day_steps)

    def without_corridors(self) -> Network:
        """As if the shifted loads were published, for planning on series that are assumed."""
        stocks = {
            name: replace(stock, corridor=None, may_exceed=False) if stock.corridor else stock
            for name, stock in self.stocks.items()
        }
        return replace(self, stocks=stocks)

    def calendars(self, wall_clock: NDArray[np.datetime64]) -> dict[str, Floats]:
        """The inputs that follow from the dates of these episodes, each [episode, step]."""
        return {n: each.calendar(wall_clock) for n, each in self.inputs.items() if each.calendar}

    @cached_property
    def measured(self) -> tuple[str, ...]:
        """The inputs that are neither published nor events, and so need a forecast."""
        unknown = (name for name, series in self.inputs.items() if not series.published)
        return tuple(name for name in unknown if name not in self.events)

    @cached_property
    def events(self) -> dict[str, Event]:
        """The last of the inputs, of which only the present value is observed."""
        return {name: each for name, each in self.inputs.items() if isinstance(each, Event)}

    @cached_property
    def expectations(self) -> dict[tuple[str, ...], Expectation]:
        """For each group of event inputs."""
        groups = (tuple(each) for _, each in groupby(self.events.values(), lambda e: e.group))
        return {tuple(each.name for each in group): group[0].expectation for group in groups}

    @cached_property
    def outages(self) -> dict[str, OutageRule]:
        """The inputs that are 1 in an outage, and otherwise 0."""
        return {name: each.outages for name, each in self.inputs.items() if each.outages}

    @cached_property
    def excesses(self) -> dict[str, Expr]:
        """The flows that follow from the others: each is its formula's value above 0."""
        return {e.flow: e.formula for e in self.limits.values() if isinstance(e, Excess)}

    @cached_property
    def tied(self) -> frozenset[str]:
        """The symbols in equations, such as the weights of a part-load curve's points."""
        equations = (each for each in self.limits.values() if isinstance(each, Equation))
        return frozenset(name for each in equations for name in each.margin.symbols)

    @cached_property
    def stocks_reading(self) -> dict[str, list[Stock]]:
        """For each symbol, the stocks in whose update it stands."""
        readers: dict[str, list[Stock]] = {}
        for stock in self.stocks.values():
            for symbol in stock.update.symbols:
                readers.setdefault(symbol, []).append(stock)
        return readers

    @cached_property
    def unserved(self) -> tuple[Flow, ...]:
        return tuple(flow for flow in self.flows.values() if flow.role is Role.UNSERVED)

    @cached_property
    def sampled(self) -> tuple[str, ...]:
        return tuple(name for name, series in self.inputs.items() if series.sampled)

    @cached_property
    def balances(self) -> dict[str, Expr]:
        """For each carrier, the net power put into it, which must be zero."""
        parts: dict[str, list[Expr]] = {carrier: [] for carrier in self.carriers}
        for flow in self.flows.values():
            for carrier, share in flow.carriers.items():
                parts[carrier].append(share * Expr.symbol(flow.name))
        return {carrier: Expr.sum(terms) for carrier, terms in parts.items()}

    @cached_property
    def costs(self) -> dict[str, Expr]:
        """Each priced item's cost per hour, under its name in the episode table."""
        priced = (flow for flow in self.flows.values() if flow.price)
        own = {f"{flow.name}_cost": flow.price * Expr.symbol(flow.name) for flow in priced}
        return {**own, **self.charges}

    @cached_property
    def flow_prices(self) -> dict[str, Expr]:
        """What an hour of each priced flow costs for each kW, the charges on it included."""
        return Expr.sum(self.costs.values()).split(self.flows)[0]

    @cached_property
    def fingerprint(self) -> str:
        """A SHA-256 of all the equations. It is a cache key, and may change with any release."""
        timetables = {name: values.tolist() for name, values in self.timetables.items()}
        return hashlib.sha256(repr(replace(self, timetables=timetables)).encode()).hexdigest()

    @cached_property
    def initial_levels(self) -> dict[str, float]:
        return {name: stock.initial for name, stock in self.stocks.items()}

    @cached_property
    def largest_kw(self) -> float:
        return max(self._powers_kw.values())

    @cached_property
    def largest_request_kw(self) -> float:
        """The rounding of this action can reach any other flow."""
        sizes = (
            self._powers_kw.get(name) or self.magnitude_of(action.planned)
            for action in self.actions
            for name in action.flows
        )
        return max(sizes, default=0.0)

    @cached_property
    def largest_stored_request_kw(self) -> float:
        """Of the powers that move a stock. The env keeps other requests' rounding out of stocks."""
        requested = (name for action in self.actions for name in action.flows)
        stored = (name for name in requested if self.is_remembered(name))
        return max((self._powers_kw.get(name, 0.0) for name in stored), default=0.0)

    def is_remembered(self, name: str) -> bool:
        """Whether a flow moves a stock of its own device."""
        readers = self.stocks_reading.get(name, ())
        return any(s.name.rpartition(".")[0] == self.flows[name].device for s in readers)

    @cached_property
    def typical_kw(self) -> float:
        """The geometric mean, which lies between the sizes of a mixed plant."""
        return statistics.geometric_mean(filter(None, self._powers_kw.values()))

    @cached_property
    def typical_price(self) -> float:
        """Of the energy that the plant buys and sells, weighted by the sizes of the flows."""
        prices = self.flow_prices
        priced = [self.flows[name] for name in prices if name in self._powers_kw]
        names = [flow.name for flow in priced if not flow.is_penalty and not flow.binary]
        total = sum(self.magnitude_of(prices[name]) * self.magnitudes[name] for name in names)
        return (
            total / sum(self._powers_kw[name] for name in names)
            if total
            else self.penalty_price / 100
        )

    @property
    def cost_floor(self) -> float:
        """What a cost near zero is measured against: a typical flow's for a minute."""
        return self.typical_price * self.typical_kw / 60

    @cached_property
    def _powers_kw(self) -> dict[str, float]:
        return {
            name: self.magnitudes.get(name, 1.0)
            * max(map(self.magnitude_of, flow.carriers.values()))
            for name, flow in self.flows.items()
            if flow.carriers
        }

    @cached_property
    def counts(self) -> frozenset[str]:
        """The stocks that only on/off decisions move, and which so hold no rounding error."""
        formulas = {name: stock.update for name, stock in self.stocks.items()}
        formulas |= {name: flow.max_kw for name, flow in self.flows.items() if flow.fixed}
        whole = {*formulas, *self.timetables, *(n for n, f in self.flows.items() if f.binary)}
        while lost := {n for n in formulas.keys() & whole if not formulas[n].symbols <= whole}:
            whole -= lost
        return frozenset(whole & self.stocks.keys())

    def magnitude_of(self, formula: Expr) -> float:
        """The sum of its terms' sizes."""
        return sum(
            abs(scale) * math.prod(self.magnitudes.get(factor, 1.0) for factor in factors)
            for factors, scale in formula.terms.items()
        )

    def negligible(self, stock: Stock) -> float:
        """The distance from its target that single-precision actions may leave, free of charge."""
        moved = self.magnitudes[stock.name] + self.largest_stored_request_kw * self.step_hours / 4
        return 2e-6 * moved + 1e-14 * abs(stock.target or 0.0)

    def observed(self, levels: Mapping[str, float]) -> dict[str, float]:
        """The stocks' true levels, as nearly as they follow from an observation."""
        found = {name: stock.observed(levels[name]) for name, stock in self.stocks.items()}
        for name in self.counts:
            if abs(levels[name] - round(levels[name])) <= 1e-5 * abs(levels[name]):
                found[name] = round(levels[name])
        return found

    def demand_flows(self, carrier: str) -> list[Flow]:
        return list(self._demand_flows.get(carrier, ()))

    @cached_property
    def _demand_flows(self) -> dict[str, list[Flow]]:
        by_carrier: dict[str, list[Flow]] = {}
        for flow in self.flows.values():
            for carrier in flow.carriers if flow.role is Role.DEMAND else ():
                by_carrier.setdefault(carrier, []).append(flow)
        return by_carrier

    def is_due(self, stock: Stock, step: int, steps: int) -> bool:
        """Whether the stock's target is due after `step`, on a horizon of `steps`."""
        period = self.day_steps if stock.daily else steps
        return stock.target is not None and (step + 1) % period == 0

    def lead_steps(self, action: Action) -> int:
        """Those of the stock that this action fills."""
        return max((s.lead_steps for s in self.stocks_reading.get(action.positive, ())), default=0)

    def action_for(self, flows_kw: Mapping[str, float], values: Mapping[str, float]) -> Floats:
        """The action that requests these flows and leaves the rest idle, given the present."""
        known = [name for action in self.actions for name in action.flows]
        for name in flows_kw.keys() - known:
            raise InputError(f"no action requests {name!r}; {suggest(name, known)}")
        requests_kw = [
            flows_kw.get(action.positive, 0.0) - flows_kw.get(action.negative or "", 0.0)
            if flows_kw.keys() & action.flows
            else action.request_range(self.flows, values).idle_kw
            for action in self.actions
        ]
        shares = self._shares(requests_kw, values)
        is_off = [bool(a.following) and a.positive in flows_kw for a in self.actions]
        return np.where((shares == 0) & np.array(is_off, bool), -1.0, shares)

    def action_following(self, values: Mapping[str, Any], steps: int | None = None) -> Floats:
        """The action that makes the env follow one step of a plan: its inputs, stocks and flows.

        With a number of `steps`, each value is an array over them, and it gives [step, action].
        """
        requests_kw = [action.planned.evaluate(values) for action in self.actions]
        shares = self._shares(requests_kw, values, () if steps is None else (steps,))
        # At 0, a unit would follow demand, and a store would charge early or spare a penalty.
        pays: Any = False
        for name, flow in self.flows.items():
            if flow.is_penalty and name in values:
                pays = pays | (values[name] > 1e-7 * self.magnitudes.get(name, 1.0))
        is_unit = np.array([bool(action.following) for action in self.actions], bool)
        is_early = np.array([self.lead_steps(action) > 0 for action in self.actions], bool)
        at_rest = np.where(is_unit, -1.0, HOLD * (np.asarray(pays)[..., None] | is_early))
        return np.where(shares == 0, at_rest, shares)

    def _shares(
        self, requests_kw: Sequence[Any], values: Mapping[str, Any], shape: tuple[int, ...] = ()
    ) -> Floats:
        lowest, idle, highest, requested = np.empty((4, *shape, len(self.actions)))
        for k, action in enumerate(self.actions):
            lowest[..., k], idle[..., k], highest[..., k] = action.request_range(self.flows, values)
            requested[..., k] = requests_kw[k]
        shares: Floats = RequestRange(lowest, idle, highest).share(requested)
        return shares + 0.0  # no negative zeros

    def starting_at(self, levels: Mapping[str, float]) -> Network:
        """The same plant from other initial levels. Its targets stay where they are."""
        moved = {
            name: replace(stock, initial=float(levels[name]))
            for name, stock in self.stocks.items()
            if levels.get(name, stock.initial) != stock.initial
        }
        if not moved:
            return self
        return replace(self, stocks={**self.stocks, **moved}, restarted=tuple(moved))

    def with_control(self, control: str | Sequence[str] | None) -> Network:
        """Hand further devices to the agent: "all", or their names."""
        if control is None:
            return self
        known = [action.name for action in self.optional_actions + self.actions]
        names = known if control == "all" else [control] if isinstance(control, str) else control
        for name in names:
            if name not in known:
                raise InputError(f"control: no such action {name!r}; {suggest(name, known)}")
        return replace(
            self,
            actions=self.actions + tuple(a for a in self.optional_actions if a.name in names),
            optional_actions=tuple(a for a in self.optional_actions if a.name not in names),
        )
