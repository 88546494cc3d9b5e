"""Collecting what a plant's devices declare, and closing it into a network."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from typing import Any, NamedTuple

from memg_env.model.expr import ZERO, Expr
from memg_env.model.intervals import Interval, covering
from memg_env.model.network import Network
from memg_env.model.penalties import OwnUnserved
from memg_env.model.periods import ClockRule
from memg_env.model.primitives import Action, Event, Flow, Input, Limit, Role, Stock, Switch
from memg_env.model.sources import Sources
from memg_env.parameters.lookup_tables import TimeOfUse
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

# A network while its devices are still writing it.


def qualify(hub: str, name: str) -> str:
    return f"{hub}.{name}" if hub else name


def place_of(hub: str, device: str) -> str:
    """Where the plant file declares a device."""
    return qualify(hub and f"hubs.{hub}", f"devices.{device}")


class Meter(NamedTuple):
    kw: Expr
    max_kw: Expr


@dataclass
class NetworkBuilder:
    """What the devices of one plant have written so far."""

    sources: Sources
    scopes: Mapping[str, Mapping[str, Any]]  # each hub's devices; a plant without hubs has only ""
    steps_per_hour: int
    episode_days: int
    implied_bounds: Mapping[
        str, float
    ]  # for the limits of flows, stocks and series; see `unlimited.py`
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
    actions: list[Action] = field(default_factory=list)
    optional_actions: list[Action] = field(default_factory=list)
    meters: dict[str, Meter] = field(default_factory=dict)
    export_meters: dict[str, Meter] = field(default_factory=dict)
    connections: dict[str, list[Expr]] = field(default_factory=dict)
    # Inputs that several devices may read: what each was made from, its values and its symbol.
    tariffs: list[tuple[TimeOfUse, Floats, Expr]] = field(default_factory=list)
    shared: list[tuple[object, Floats, Expr]] = field(default_factory=list)
    backstopped: set[str] = field(default_factory=set)  # carriers; see `Site.backstop`

    def claim(self, name: str) -> str:
        if name in self.names:
            raise InputError(f"the name {name!r} is used twice; rename the device or the column")
        self.names.add(name)
        return name

    def with_events_last(self) -> NetworkBuilder:
        for name in [name for name, each in self.inputs.items() if isinstance(each, Event)]:
            self.inputs[name], self.columns[name] = self.inputs.pop(name), self.columns.pop(name)
        return self

    def covered(self) -> dict[str, Interval]:
        """For each series, the values that the plant must be ready for."""
        training, every_day = self.sources.training_rows, self.sources.day_rows
        inputs = {name: covering(at[training], at[every_day]) for name, at in self.columns.items()}
        return inputs | self.given()

    def given(self) -> dict[str, Interval]:
        """The values of the series that do not come from the table."""
        shares = {n: Interval(0, 1) for n, at in self.inputs.items() if at.calendar or at.outages}
        moving = (name for name in self.timetables if name.rpartition(".")[0] in self.clock_rules)
        usual = {name: Interval.around(at) for name, at in self.timetables.items()}
        return shares | usual | dict.fromkeys(moving, Interval(0, 1))


# From what the devices have written to a network.


# Energy that a hard limit draws when nothing can supply it costs this many penalties of the
# highest kind. It is dearer than shedding any load, so that no optimum treats it as a source.
SHORTFALL_PENALTIES = 10.0


def close_network(builder: NetworkBuilder, penalty_price: float) -> Network:
    """Add the penalised flows with which every carrier can always balance."""
    users: dict[str, list[Flow]] = defaultdict(list)
    for flow in builder.flows.values():
        for carrier in flow.carriers:
            users[carrier].append(flow)
    for hub in builder.scopes:
        _refuse_misspelt_carriers(users, hub)
    own = [flow for flow in builder.flows.values() if isinstance(flow, OwnUnserved)]
    priced = {device for flow in own for device in flow.devices}
    highest = max([penalty_price, *(flow.price.constant for flow in own)])
    for carrier, flows in users.items():
        loads = {flow.device for flow in flows if flow.role is Role.DEMAND}
        closing = [
            (Role.UNSERVED, 1, penalty_price, bool(loads - priced)),
            (Role.SHORTFALL, 1, SHORTFALL_PENALTIES * highest, carrier in builder.backstopped),
            (Role.SURPLUS, -1, penalty_price, True),
        ]
        for role, sign, per_kwh, is_needed in closing:
            if is_needed:  # it has no limit of its own; demand caps what is unserved
                name = builder.claim(f"{carrier}.{role.name.lower()}")
                price = Expr.of(per_kwh)
                builder.flows[name] = Flow(name, {carrier: Expr.of(sign)}, ZERO, price, role=role)
    return Network(
        steps_per_hour=builder.steps_per_hour,
        episode_days=builder.episode_days,
        penalty_price=penalty_price,
        hubs=tuple(filter(None, builder.scopes)),
        carriers=tuple(users),
        inputs=builder.inputs,
        timetables=builder.timetables,
        flows=builder.flows,
        stocks={name: _without_foresight(builder, stock) for name, stock in builder.stocks.items()},
        limits=builder.limits,
        charges=builder.charges,
        reports=builder.reports,
        connections={carrier: Expr.sum(kw) for carrier, kw in builder.connections.items()},
        switches=tuple(builder.switches),
        actions=tuple(builder.actions),
        optional_actions=tuple(builder.optional_actions),
        clock_rules=tuple(builder.clock_rules.items()),
    )


def _without_foresight(builder: NetworkBuilder, stock: Stock) -> Stock:
    """A guard reads how far its stock can move in later steps, so that must be published."""
    limits = (builder.flows[name].max_kw for name in stock.update.symbols & builder.flows.keys())
    read = set().union(*(formula.symbols for formula in (stock.update, stock.due, *limits)))
    is_known = all(builder.inputs[name].published for name in read & builder.inputs.keys())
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
