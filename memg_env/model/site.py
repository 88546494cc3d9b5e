"""The drawing board on which each device writes down its primitives."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from memg_env.array_types import Floats
from memg_env.errors import InputError, suggest
from memg_env.model.draft import Draft, Meter, place_of, qualify
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.primitives import (
    Action,
    Calendar,
    Cap,
    Event,
    Excess,
    Flow,
    Idle,
    Input,
    Limit,
    Role,
    Stock,
    Switch,
)
from memg_env.model.sources import Series
from memg_env.model.unlimited import FAR
from memg_env.model.unserved import OwnUnserved
from memg_env.series.events import Expectation
from memg_env.series.outages import OutageRule
from memg_env.values import Curve, TimeOfUse

Kind = TypeVar("Kind")


class Foreign(str):
    """The full name of another hub's carrier."""


def lower_device(draft: Draft, hub: str, device: str) -> None:
    """Let a device write its primitives, unless another one has already needed them."""
    if (name := qualify(hub, device)) not in draft.lowered:
        draft.lowered.add(name)
        try:
            draft.scopes[hub][device].lower(Site(draft, hub, device))
        except InputError as error:
            if str(error).startswith(("devices.", "hubs.")):  # from a device that it needed
                raise
            raise InputError(f"{place_of(hub, device)}: {error}") from None


class Site:
    """One device's view of the plant. A name given here is prefixed with the device's own."""

    def __init__(self, draft: Draft, hub: str, device: str) -> None:
        self.name = device
        self.devices = draft.scopes.get(hub, {})
        self.hubs = [name for name in draft.scopes if name not in ("", hub)]  # the other ones
        self.sources = draft.sources
        self.steps_per_hour = draft.steps_per_hour
        self.step_hours = 1 / draft.steps_per_hour
        self.step_minutes = 60 // draft.steps_per_hour
        self.day_steps = 24 * draft.steps_per_hour
        self.episode_steps = self.day_steps * draft.episode_days
        self._draft = draft
        self._hub = hub
        self._device = qualify(hub, device)

    # Other devices

    def device(self, name: str, kind: type[Kind]) -> Kind:
        """Another device of the plant, which must be of the given class."""
        if not isinstance(device := self.devices.get(name), kind):
            candidates = [key for key, other in self.devices.items() if isinstance(other, kind)]
            word = kind.__name__.lower()
            raise InputError(f"there is no {word} named {name!r}; {suggest(name, candidates)}")
        return device

    def meter(self, kw: Expr, max_kw: Expr | float) -> None:
        """Declare what the device takes in, so that others can charge for it."""
        self._draft.meters[self._device] = Meter(kw, Expr.of(max_kw))

    def metered(self, device: str) -> Meter:
        if device in self.devices:
            lower_device(self._draft, self._hub, device)
        if qualify(self._hub, device) not in self._draft.meters:
            hint = suggest(device, (name for name in self.devices if name != device))
            raise InputError(f"there is no supply or converter named {device!r}; {hint}")
        return self._draft.meters[qualify(self._hub, device)]

    def meter_export(self, kw: Expr, max_kw: Expr) -> None:
        """Declare what goes back through the device's meter."""
        self._draft.export_meters[self._device] = Meter(kw, max_kw)

    def exported(self, device: str) -> Meter:
        self.metered(device)
        return self._draft.export_meters.get(qualify(self._hub, device), Meter(ZERO, ZERO))

    def of(self, device: str) -> Site:
        """Another device's site, for what several devices need of that one only once."""
        return Site(self._draft, self._hub, device)

    def has(self, name: str) -> bool:
        return f"{self._device}.{name}" in self._draft.names

    def carrier_of(self, hub: str, carrier: str) -> str:
        return Foreign(qualify(hub, carrier))

    def connect(self, carrier: str, drawn_kw: Expr) -> None:
        """Declare what the device draws from outside the hub, which a feeder has to carry."""
        connections, carrier = self._draft.connections, self._carrier(carrier)
        connections[carrier] = connections.get(carrier, ZERO) + drawn_kw

    # Series

    def power(
        self, value: float | str | TimeOfUse | Curve, name: str = "limit", *, sampled: bool = False
    ) -> Expr:
        """A field that is never negative. A table or curve in it is observed under `name`."""
        if isinstance(value, float | int):
            return Expr.of(value)
        return self._series(value, name, self.sources.read(value, minimum=0), sampled)

    def max_power(self, value: float | str | TimeOfUse, name: str = "max_kw") -> Expr:
        """Like `power`, for a limit: it holds throughout each step."""
        if isinstance(value, float | int):
            return Expr.of(value)
        values, published = self.sources.read(value, minimum=0, is_limit=True)
        return self._series(value, name, Series(values.clip(max=UNLIMITED), published), False)

    def price(self, value: float | str | TimeOfUse, name: str = "price") -> Expr:
        """A price field. Its column counts as published, unless the plant says otherwise."""
        if isinstance(value, float | int):
            return Expr.of(value)
        return self._series(value, name, self.sources.read(value, is_price=True), sampled=False)

    def derived(self, name: str, series: Series, *, sampled: bool = False) -> Expr:
        """A series that the device has computed from `sources`."""
        return self._series(None, name, series, sampled)

    def shared(self, name: str, origin: object, series: Series) -> Expr:
        """Like `derived`, but observed once, however many devices derive it from `origin`."""
        for earlier, values, symbol in self._draft.shared:
            if earlier == origin and np.array_equal(series.values, values):
                return symbol
        self._draft.shared.append((origin, series.values, symbol := self.derived(name, series)))
        return symbol

    def timetable(self, name: str, values: ArrayLike) -> Expr:
        """One value for each step, repeated to fill an episode, and the same in all episodes."""
        name = self._claim(name)
        self._draft.timetables[name] = np.resize(np.asarray(values, float), self.episode_steps)
        return Expr.symbol(name)

    def calendar(self, name: str, rule: Calendar) -> Expr:
        """A published series that follows from each episode's dates, such as a month's end.

        `rule` is a frozen dataclass, so that it pickles and equal ones are observed once.
        """
        for earlier in self._draft.inputs.values():
            if earlier.calendar == rule:
                return Expr.symbol(earlier.name)
        name = self._claim(name)
        self._draft.inputs[name] = Input(name, published=True, sampled=False, calendar=rule)
        self._draft.columns[name] = rule(self.sources.wall_clock.to_numpy()[None])[0]
        return Expr.symbol(name)

    def events(self, expectation: Expectation, columns: Mapping[str, Floats]) -> list[Expr]:
        """Inputs that come unannounced, with a value for each row of the table."""
        names = [self._claim(name) for name in columns]
        for name, values in zip(names, columns.values(), strict=True):
            self._draft.inputs[name] = Event(
                name, False, False, group=names[0], expectation=expectation
            )
            self._draft.columns[name] = np.asarray(values, float)
        return [Expr.symbol(name) for name in names]

    def outages(self, origin: object, rule: OutageRule, series: Series) -> Expr:
        """Like `shared`, for an input that is 1 in an outage. Unless published, it is an event."""
        if not any(earlier == origin for earlier, _, _ in self._draft.shared):
            values, announced = series
            out = (
                self.derived("out", series) if announced else self.events(rule, {"out": values})[0]
            )
            self._draft.inputs[out.name] = replace(self._draft.inputs[out.name], outages=rule)
            self._draft.shared.append((origin, values, out))
        return self.shared("out", origin, series)

    def highest(self, formula: Expr) -> float:
        """What a formula of series never exceeds, with room for days that are yet to come."""
        intervals = self._draft.covered()
        for name in formula.symbols & self._draft.stocks.keys():
            intervals[name] = Interval(0, self.highest(self._draft.stocks[name].size))
        return interval_of(formula, intervals).high

    def effective(self, limit: float, most: Expr | float) -> float:
        """The limit; or if it is far beyond the `most` that can occur, that in its place."""
        highest = self.highest(Expr.of(most))
        return highest if limit > FAR * highest else limit

    # Variables

    def flow(
        self,
        name: str,
        carriers: Mapping[str, Expr | float],
        *,
        max_kw: Expr | float,
        price: Expr | float = 0.0,
        fixed: bool = False,
        demand: bool = False,
        binary: bool = False,
        reluctant: bool = False,
        unit: str = "kw",
    ) -> Expr:
        """A power from 0 to `max_kw`; see `Flow`. `demand` marks loads and their changes."""
        name, max_kw = self._claim(name), Expr.of(max_kw)
        if not max_kw.symbols:
            max_kw = Expr.of(self._draft.stand_ins.get(name, max_kw.constant))
        self._draft.flows[name] = Flow(
            name,
            {self._carrier(carrier): Expr.of(share) for carrier, share in carriers.items()},
            max_kw,
            Expr.of(price),
            fixed,
            Role.DEMAND if demand else Role.PLANT,
            binary,
            reluctant,
            "" if binary else unit,
        )
        return Expr.symbol(name)

    def unserved(self, carrier: str, price: float, responses: Sequence[str]) -> None:
        """Give this device's demand, as the `responses` change it, its own penalty price."""
        name, into = self._claim("unserved"), {self._carrier(carrier): Expr.of(1)}
        devices = (self._device, *(qualify(self._hub, each) for each in responses))
        self._draft.flows[name] = OwnUnserved(
            name, into, ZERO, Expr.of(price), role=Role.UNSERVED, devices=devices
        )

    def max_kw(self, flow: Expr) -> Expr:
        """A flow's limit. Where the plant file gives none, or 1e9, it is one that never binds."""
        return self._draft.flows[flow.name].max_kw

    def symbol(self, name: str) -> Expr:
        """A flow of this device, before it is declared."""
        return Expr.symbol(f"{self._device}.{name}")

    def stock(
        self,
        name: str,
        *,
        size: Expr | float,
        initial: float = 0.0,
        minimum: float = -math.inf,
        maximum: float = math.inf,
        target: float | None = None,
        daily: bool = False,
        guarded: bool = True,
    ) -> Expr:
        """A state, as it stands at the start of the step; see `Stock`."""
        name = self._claim(name)
        level = Expr.symbol(name)
        if name in self._draft.stand_ins:
            size = maximum = self._draft.stand_ins[name]
        self._draft.stocks[name] = Stock(
            name, initial, Expr.of(size), minimum, maximum, target, daily, guarded, update=level
        )
        return level

    def update(self, stock: Expr, next_level: Expr) -> None:
        self._draft.stocks[stock.name] = replace(self._draft.stocks[stock.name], update=next_level)

    def settle(
        self, stock: Expr, *, may_exceed: bool = False, end_price: float = 0.0, due: Expr = ZERO
    ) -> None:
        """What a stock owes or earns besides its target; see `Stock`."""
        stocks = self._draft.stocks
        stocks[stock.name] = replace(
            stocks[stock.name], may_exceed=may_exceed, end_price=end_price, due=due
        )

    def history(self, name: str, value: Expr, steps: int) -> list[Expr]:
        """Stocks that hold what a 0-or-1 `value` was 1, 2, … `steps` steps ago."""
        past = [self.stock(f"{name}_{ago}_ago", size=1) for ago in range(1, steps + 1)]
        for stock, newer in zip(past, [value, *past], strict=False):
            self.update(stock, newer)
        return past

    # Rules

    def limit(
        self, name: str, low: Expr | float, high: Expr | float, rounding: Expr = ZERO
    ) -> None:
        """low ≤ high in every step. It must be possible to meet, whatever the agent has done."""
        self._draft.limits[self._claim(name)] = Limit(Expr.of(high) - low, rounding)

    def cap(self, flow: Expr, most: Expr, slack_hours: Expr | None = None) -> None:
        """A further limit of a flow, of inputs and stocks and never negative; see `Cap`."""
        name = self._draft.claim(f"{flow.name}_cap")
        self._draft.limits[name] = Cap(most - flow, ZERO, flow.name, slack_hours)

    def excess(self, flow: Expr, formula: Expr) -> None:
        """The flow is what the formula is above 0; see `Excess`."""
        name = self._draft.claim(f"{flow.name}_excess")
        self._draft.limits[name] = Excess(flow - formula, ZERO, flow.name)

    def switch(self, first: Expr, second: Expr) -> None:
        """At most one of two flows runs in a step."""
        if self._draft.flows[first.name].max_kw and self._draft.flows[second.name].max_kw:
            self._draft.switches.append(Switch(first.name, second.name))

    def backstop(self, carrier: str) -> None:
        """The device may have to draw on the carrier even when nothing can supply it."""
        self._draft.backstopped.add(self._carrier(carrier))

    def action(
        self,
        positive: Expr,
        negative: Expr | None = None,
        *,
        optional: bool = False,
        overrun: Expr | None = None,
        planned: Expr | None = None,
        name: str = "",
        idle: Idle | None = None,
    ) -> None:
        """Let the agent request a flow, or one of two; if `optional`, only under `control=`."""
        action = Action(
            f"{self._device}.{name}" if name else self._device,
            positive.name,
            negative.name if negative else None,
            overrun.name if overrun else None,
            planned or positive + (overrun or ZERO) - (negative or ZERO),
            idle,
        )
        (self._draft.optional_actions if optional else self._draft.actions).append(action)

    # Accounts

    def charge(self, name: str, cost_per_hour: Expr) -> None:
        """A cost that is not one flow's own price."""
        self._draft.charges[self._claim(f"{name}_cost")] = cost_per_hour

    def pay(self, hub: str, per_hour: Expr) -> None:
        """Credit another hub with what this device pays it."""
        self._draft.charges[self._draft.claim(f"{hub}.sales.{self._device}_cost")] = -per_hour

    def report(self, name: str, value: Expr) -> None:
        """A further column of the episode table."""
        self._draft.reports[self._claim(name)] = value

    def _claim(self, name: str) -> str:
        return self._draft.claim(f"{self._device}.{name}")

    def _carrier(self, name: str) -> str:
        return str(name) if isinstance(name, Foreign) else qualify(self._hub, name)

    def _series(self, field: object, name: str, series: Series, sampled: bool) -> Expr:
        """A column keeps its own name; anything else takes the device's."""
        for tariff, values, symbol in self._draft.tariffs:  # many hubs share one: observe it once
            if tariff == field and np.array_equal(series.values, values):
                return symbol
        inputs, published = self._draft.inputs, series.published
        name = field if isinstance(field, str) else f"{self._device}.{name}"
        values = series.values.clip(max=self._draft.stand_ins.get(name, np.inf))
        if earlier := inputs.get(name):
            published, sampled = published and earlier.published, sampled and earlier.sampled
        if not earlier or not np.array_equal(values, self._draft.columns[name]):
            self._draft.claim(name)
        inputs[name] = Input(name, published, sampled and not published)
        self._draft.columns[name] = values
        if isinstance(field, TimeOfUse) and self._hub:
            self._draft.tariffs.append((field, series.values, Expr.symbol(name)))
        return Expr.symbol(name)
