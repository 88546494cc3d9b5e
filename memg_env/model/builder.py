"""Collecting what a plant's devices declare, and closing it into a network."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.model.end_prices import End, EndPricing, end_pricing
from memg_env.model.expr import ZERO, Expr
from memg_env.model.intervals import Interval, covering
from memg_env.model.network import Network
from memg_env.model.penalties import OwnUnserved
from memg_env.model.periods import ClockRule
from memg_env.model.primitives import Action, Event, Flow, Input, Limit, Peak, Role, Stock, Switch
from memg_env.model.sources import Series, Sources
from memg_env.parameters.lookup_tables import TimeOfUse
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

# Energy that a hard limit draws when nothing can supply it costs this many penalties of the
# highest kind. It is dearer than shedding any load, so that no optimum treats it as a source.
SHORTFALL_PENALTIES = 10.0


def qualify(hub: str, name: str) -> str:
    return f"{hub}.{name}" if hub else name


def place_of(hub: str, device: str) -> str:
    """Where the plant file declares a device."""
    return qualify(hub and f"hubs.{hub}", f"devices.{device}")


class MeteredPower(NamedTuple):
    """The power through a device's meter, and its limit."""

    kw: Expr
    max_kw: Expr


class Capacity(NamedTuple):
    """A unit can give the least of `full_kw`, times `on`."""

    on: Expr
    full_kw: tuple[Expr, ...]


@dataclass
class NetworkBuilder:
    """What the devices of one plant have written so far."""

    sources: Sources
    scopes: Mapping[str, Mapping[str, Any]]  # each hub's devices; a plant without hubs has only ""
    steps_per_hour: int
    episode_steps: int
    is_unbroken: bool
    implied_bounds: Mapping[str, float]  # they replace limits of flows, stocks and series
    present_bounds: Mapping[str, Expr]  # for the same flows; see `Site.present_limit`
    lowered: set[str] = field(default_factory=set)
    names: set[str] = field(default_factory=set)
    inputs: dict[str, Input] = field(default_factory=dict)
    columns: dict[str, Floats] = field(default_factory=dict)
    timetables: dict[str, Floats] = field(default_factory=dict)
    clock_rules: dict[str, ClockRule] = field(default_factory=dict)  # by device
    flows: dict[str, Flow] = field(default_factory=dict)
    stocks: dict[str, Stock] = field(default_factory=dict)
    limits: dict[str, Limit] = field(default_factory=dict)
    charges: dict[str, Expr] = field(default_factory=dict)
    reports: dict[str, Expr] = field(default_factory=dict)
    switches: list[Switch] = field(default_factory=list)
    peaks: list[Peak] = field(default_factory=list)
    actions: list[Action] = field(default_factory=list)
    optional_actions: list[Action] = field(default_factory=list)
    meters: dict[str, MeteredPower] = field(default_factory=dict)
    export_meters: dict[str, MeteredPower] = field(default_factory=dict)
    capacities: dict[tuple[str, str], Capacity] = field(default_factory=dict)
    connections: dict[str, list[Expr]] = field(default_factory=dict)
    # Inputs that several devices may read: what each was made from, its values and its symbol.
    tariffs: list[tuple[TimeOfUse, Floats, Expr]] = field(default_factory=list)
    shared: list[tuple[object, Floats, Expr]] = field(default_factory=list)
    backstopped: set[str] = field(default_factory=set)  # carriers; see `Site.backstop`
    last_steps: list[Callable[[], None]] = field(default_factory=list)  # see `Site.finally_`
    claimed_kw: dict[str, float] = field(default_factory=dict)  # see `Site.assured_demand`
    lag_steps: dict[str, int] = field(default_factory=dict)  # by device; see `Site.lags`
    ready_kw: dict[str, Expr] = field(default_factory=dict)  # by flow; see `Site.ready`
    ends: list[End] = field(default_factory=list)
    tier_costs: tuple[Expr, Expr] = (ZERO, ZERO)  # see `Site.tiers`

    def claim(self, name: str) -> str:
        if name in self.names:
            raise InputError(f"the name {name!r} is used twice; rename the device or the column")
        self.names.add(name)
        return name

    def add_input(self, name: str, series: Series, sampled: bool) -> Expr:
        """Devices may share a column. It is published, or sampled, only if it is so for all."""
        values = series.values.clip(max=self.implied_bounds.get(name, np.inf))
        published = series.published
        earlier = self.inputs.get(name)
        if earlier:
            published &= earlier.published
            sampled &= earlier.sampled
        if not earlier or not np.array_equal(values, self.columns[name]):
            self.claim(name)
        self.inputs[name] = Input(name, published, sampled and not published)
        self.columns[name] = values
        return Expr.symbol(name)

    def move_events_last(self) -> None:
        """The observation's layout expects the inputs in that order."""
        for name in [name for name, each in self.inputs.items() if isinstance(each, Event)]:
            self.inputs[name] = self.inputs.pop(name)
            self.columns[name] = self.columns.pop(name)

    def columns_at(self, rows: NDArray[np.intp]) -> dict[str, Floats]:
        return {name: values[rows] for name, values in self.columns.items()}

    def covered_intervals(self) -> dict[str, Interval]:
        """For each series, the values that the plant must be ready for."""
        training, every_day = self.sources.training_rows, self.sources.day_rows
        inputs = {name: covering(at[training], at[every_day]) for name, at in self.columns.items()}
        return inputs | self.fixed_intervals()

    def fixed_intervals(self) -> dict[str, Interval]:
        """The intervals of the series that do not come from the table."""
        intervals = {
            name: Interval(0, 1)
            for name, each in self.inputs.items()
            if each.calendar or each.outages
        }
        for name, values in self.timetables.items():
            follows_clock = name.rpartition(".")[0] in self.clock_rules
            intervals[name] = Interval(0, 1) if follows_clock else Interval.around(values)
        return intervals

    def close(self, penalty_price: float) -> Network:
        """The finished network. Call it once, since it adds flows."""
        while self.last_steps:
            self.last_steps.pop(0)()
        users: dict[str, list[Flow]] = defaultdict(list)
        for flow in self.flows.values():
            for carrier in flow.carriers:
                users[carrier].append(flow)
        for hub in self.scopes:
            _refuse_misspelt_carriers(users, hub)
        self._add_slack_flows(users, penalty_price)
        return Network(
            steps_per_hour=self.steps_per_hour,
            episode_steps=self.episode_steps,
            is_unbroken=self.is_unbroken,
            penalty_price=penalty_price,
            hubs=tuple(filter(None, self.scopes)),
            carriers=tuple(users),
            inputs=self.inputs,
            timetables=self.timetables,
            flows=self.flows,
            stocks={name: self._without_foresight(stock) for name, stock in self.stocks.items()},
            limits=self.limits,
            charges=self.charges,
            reports=self.reports,
            connections={carrier: Expr.sum(kw) for carrier, kw in self.connections.items()},
            switches=tuple(self.switches),
            peaks=tuple(self.peaks),
            actions=tuple(self.actions),
            optional_actions=tuple(self.optional_actions),
            clock_rules=tuple(self.clock_rules.items()),
            end_pricing=self._end_pricing() if self.ends else None,
        )

    def _end_pricing(self) -> EndPricing:
        """Sun, wind and outages count as 0: stores are made up by buying, on an ordinary day."""
        series = {name: Expr.symbol(name) for name in (*self.inputs, *self.timetables)}
        series |= {name: ZERO for name, each in self.inputs.items() if each.sampled or each.outages}
        overruns = {action.overrun for action in self.actions + self.optional_actions}
        flows = {n: f for n, f in self.flows.items() if not f.is_penalty and n not in overruns}
        own = (flow.price * Expr.symbol(name) for name, flow in flows.items())
        costs = Expr.sum([*own, *self.charges.values()]), *self.tier_costs
        bought = {name for each in self.connections.values() for kw in each for name in kw.symbols}
        return end_pricing(self.ends, flows, self.stocks.values(), costs, series, bought)

    def _add_slack_flows(self, users: Mapping[str, list[Flow]], penalty_price: float) -> None:
        """The penalised flows with which every carrier can always balance."""
        own = [flow for flow in self.flows.values() if isinstance(flow, OwnUnserved)]
        priced = {device for flow in own for device in flow.devices}
        prices = [penalty_price, *(flow.price.constant for flow in own if flow.price)]
        lowest, highest = min(prices), max(prices)
        for name, flow in self.flows.items():
            if flow.role is Role.VIOLATION:  # so far, its price is a multiple
                unit = lowest if flow.price.constant < 1 else highest
                self.flows[name] = replace(flow, price=unit * flow.price)
            elif flow.role is Role.UNSERVED and not flow.price:
                self.flows[name] = replace(flow, price=Expr.of(penalty_price))
        for carrier, flows in users.items():
            loads = {flow.device for flow in flows if flow.role is Role.DEMAND}
            if loads - priced:
                self._add_slack(carrier, Role.UNSERVED, 1, penalty_price)
            if carrier in self.backstopped:
                self._add_slack(carrier, Role.SHORTFALL, 1, SHORTFALL_PENALTIES * highest)
            self._add_slack(carrier, Role.SURPLUS, -1, penalty_price)

    def _add_slack(self, carrier: str, role: Role, sign: int, price: float) -> None:
        """It has no limit of its own; demand caps what is unserved."""
        name = self.claim(f"{carrier}.{role.name.lower()}")
        self.flows[name] = Flow(name, {carrier: Expr.of(sign)}, ZERO, Expr.of(price), role=role)

    def _without_foresight(self, stock: Stock) -> Stock:
        """A guard reads how far its stock can move in later steps, so that must be published."""
        limits = (self.flows[name].max_kw for name in stock.update.symbols & self.flows.keys())
        read = set().union(*(formula.symbols for formula in (stock.update, stock.due, *limits)))
        is_known = all(self.inputs[name].published for name in read & self.inputs.keys())
        return stock if is_known or stock.corridor else replace(stock, guarded=False)


def _refuse_misspelt_carriers(users: dict[str, list[Flow]], hub: str) -> None:
    prefix = qualify(hub, "")
    own = {c.removeprefix(prefix): flows for c, flows in users.items() if c.startswith(prefix)}
    for carrier, flows in own.items():
        if len({flow.device for flow in flows}) == 1:
            others = {other.lower(): other for other in own if other != carrier}
            if near := get_close_matches(carrier.lower(), others, cutoff=0.85):
                raise InputError(
                    f"{place_of(hub, flows[0].device.removeprefix(prefix))}: no other device uses "
                    f"the carrier {carrier!r}; is it the same as {others[near[0]]!r}?"
                )
