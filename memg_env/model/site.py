"""The interface through which a device declares its primitives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from memg_env.forecasts.events import Expectation
from memg_env.forecasts.outages import OutageRule
from memg_env.model.builder import Capacity, MeteredPower, NetworkBuilder, place_of, qualify
from memg_env.model.corridor import Corridor
from memg_env.model.end_prices import End
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.implied_bounds import FAR
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.penalties import OwnUnserved
from memg_env.model.periods import ClockRule
from memg_env.model.primitives import (
    Action,
    Calendar,
    Cap,
    Equation,
    Event,
    Excess,
    Flow,
    Following,
    Hold,
    IdleRequest,
    Implied,
    Input,
    Limit,
    Peak,
    Reach,
    Role,
    Stock,
    Switch,
)
from memg_env.model.sources import Series
from memg_env.model.surroundings import (
    FuelSupply,
    assured_demand,
    fuel_supply,
    set_lead_time,
    uncovered_demand,
)
from memg_env.parameters.field_types import GrossPrice
from memg_env.parameters.lookup_tables import Curve, TimeOfUse
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

Kind = TypeVar("Kind")


class _QualifiedCarrier(str):
    """The full name of another hub's carrier, which takes no further prefix."""


class Site:
    """One device's view of the plant, on which it declares its flows, stocks and actions.

    You do not build one: the plant passes it to `Device.lower`. It is not a place; it has this name
    because a device is built on it.

    Its methods return symbols, which combine with numbers by `+`, `-` and `*` into the formulas of
    one step. A formula must be linear in flows and stocks, with at most two symbols in a term. A
    name given here is prefixed with the device's own, so the flow "charge" of "battery" is
    `battery.charge`.

    ## Attributes
    - `name`: the device's name.
    - `step_hours`: the length of a step.
    - `day_steps`: how many steps a day has.
    - `episode_steps`: how many steps an episode has. An unbroken plant lowers its devices once for
      each length of run, and across a clock change that is no whole number of days. What a device
      declares must have the same names at every length.
    - `is_unbroken`: whether the plant names no `episode_days`.
    """

    def __init__(self, builder: NetworkBuilder, hub: str, device: str) -> None:
        self.name = device
        self.devices = builder.scopes.get(hub, {})
        self.hubs = [name for name in builder.scopes if name not in ("", hub)]  # the other ones
        self.sources = builder.sources
        self.steps_per_hour = builder.steps_per_hour
        self.step_hours = 1 / builder.steps_per_hour
        self.step_minutes = 60 // builder.steps_per_hour
        self.day_steps = 24 * builder.steps_per_hour
        self.episode_steps = builder.episode_steps
        self.is_unbroken = builder.is_unbroken
        self._builder = builder
        self._hub = hub
        self._device = qualify(hub, device)

    # Series

    def power(
        self, value: float | str | TimeOfUse | Curve, name: str = "limit", *, sampled: bool = False
    ) -> Expr:
        """The formula of a field that is never negative, such as a demand.

        ## Arguments
        - `value`: the field: a number, a column, a time-of-use table or a curve.
        - `name`: a table or curve is observed under this name. A column keeps its own.
        - `sampled`: whether training episodes may draw it anew, as they do a renewable's power.
        """
        if isinstance(value, float | int):
            return Expr.of(value)
        return self._series(value, name, self.sources.read(value, minimum=0), sampled)

    def max_power(self, value: float | str | TimeOfUse, name: str = "max_kw") -> Expr:
        """Like `power`, for a limit. If `value` changes within a step, its lowest value holds.

        A table is observed under `name`.
        """
        if isinstance(value, float | int):
            return Expr.of(value)
        values, published = self.sources.read(value, minimum=0, is_limit=True)
        return self._series(value, name, Series(values.clip(max=UNLIMITED), published), False)

    def price(self, value: float | str | TimeOfUse | GrossPrice, name: str = "price") -> Expr:
        """The formula of the price field `value`. A table is observed under `name`.

        A price may be negative. Its column counts as published, unless the plant says otherwise.
        """
        if isinstance(value, GrossPrice):  # each part stays a series, known from its own time on
            return Expr.sum(
                factor * self.price(part, f"{name}_{fee}" if fee else name)
                for fee, factor, part in value.parts
            )
        if isinstance(value, float | int):
            return Expr.of(value)
        return self._series(
            value, name, self.sources.read(value, published_by_default=True), sampled=False
        )

    def derived(self, name: str, series: Series, *, sampled: bool = False) -> Expr:
        """A series that the device has computed from `sources`."""
        return self._series(None, name, series, sampled)

    def shared(self, name: str, origin: object, series: Series) -> Expr:
        """Like `derived`, but observed once, however many devices derive it from `origin`."""
        for earlier, values, symbol in self._builder.shared:
            if earlier == origin and np.array_equal(series.values, values):
                return symbol
        symbol = self.derived(name, series)
        self._builder.shared.append((origin, series.values, symbol))
        return symbol

    def timetable(self, name: str, values: ArrayLike) -> Expr:
        """A symbol called `name` that has one of `values` in each step.

        They are repeated to fill an episode, and are the same in all episodes.
        """
        name = self._claim(name)
        self._builder.timetables[name] = np.resize(np.asarray(values, float), self.episode_steps)
        return Expr.symbol(name)

    def clock_timetables(self, rule: ClockRule) -> dict[str, Expr]:
        """Timetables from 0 to 1 that follow each episode's wall clock, by their names in `rule`.

        They are not observed, since the clock is. `rule` is a frozen dataclass, so that it pickles.
        """
        if self.sources.clocks_change:
            self._builder.clock_rules[self._device] = rule
        minutes = self.sources.day_start_minute + self.step_minutes * np.arange(self.episode_steps)
        return {name: self.timetable(name, values) for name, values in rule(minutes).items()}

    def calendar(self, name: str, rule: Calendar) -> Expr:
        """A published series that follows from each episode's dates, such as a month's end.

        `rule` is a frozen dataclass, so that it pickles and equal ones are observed once.
        """
        for earlier in self._builder.inputs.values():
            if earlier.calendar == rule:
                return Expr.symbol(earlier.name)
        name = self._claim(name)
        self._builder.inputs[name] = Input(name, published=True, sampled=False, calendar=rule)
        self._builder.columns[name] = rule(self.sources.wall_clock.to_numpy()[None])[0]
        return Expr.symbol(name)

    def events(self, expectation: Expectation, columns: Mapping[str, Floats]) -> list[Expr]:
        """Inputs that come unannounced, with a value for each row of the table."""
        names = [self._claim(name) for name in columns]
        for name, values in zip(names, columns.values(), strict=True):
            self._builder.inputs[name] = Event(
                name, False, False, group=names[0], expectation=expectation
            )
            self._builder.columns[name] = np.asarray(values, float)
        return [Expr.symbol(name) for name in names]

    def outages(self, origin: object, rule: OutageRule, series: Series) -> Expr:
        """Like `shared`, for an input that is 1 in an outage. Unless published, it is an event."""
        if not any(earlier == origin for earlier, _, _ in self._builder.shared):
            values, announced = series
            out = (
                self.derived("out", series) if announced else self.events(rule, {"out": values})[0]
            )
            self._builder.inputs[out.name] = replace(self._builder.inputs[out.name], outages=rule)
            self._builder.shared.append((origin, values, out))
        return self.shared("out", origin, series)

    def highest(self, formula: Expr) -> float:
        """An upper bound on a formula, with headroom for unseen days."""
        intervals = self._builder.covered_intervals()
        for name in formula.symbols & self._builder.flows.keys():
            max_kw = self._builder.flows[name].max_kw  # it may read what is not declared yet
            is_known = max_kw.symbols <= self._builder.names
            intervals[name] = Interval(0, self.highest(max_kw) if is_known else UNLIMITED)
        for name in formula.symbols & self._builder.stocks.keys():
            intervals[name] = Interval(0, self.highest(self._builder.stocks[name].size))
        return interval_of(formula, intervals).high

    def is_decided(self, formula: Expr) -> bool:
        """Whether each of its terms holds a flow or a stock."""
        return not formula.split({*self._builder.flows, *self._builder.stocks})[1]

    def on_training_days(self, formula: Expr) -> Floats | float:
        """A formula in each of their steps; or if it reads more than inputs, its upper bound."""
        if not formula.symbols <= self._builder.columns.keys():
            return self.highest(formula)
        values: Floats = formula.evaluate(self._builder.columns_at(self.sources.training_rows))
        return values

    def effective(self, limit: float, most: Expr | float) -> float:
        """`limit`; or the upper bound of `most`, if the limit is so far above as to mean none."""
        highest = self.highest(Expr.of(most))
        return highest if limit > FAR * highest else limit

    # Flows and stocks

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
        peak: bool = False,
        unit: str = "kw",
    ) -> Expr:
        """Declare a power from 0 to `max_kw` that is decided in each step. Returns its symbol.

        ## Arguments
        - `name`: the flow's name.
        - `carriers`: the kW that it puts into each carrier for each kW of its own. A negative
          number takes out, as in `{"gas": -1, "heat": 0.9}`.
        - `max_kw`: its limit, as a number or a formula.
        - `price`: paid for each kWh of it.
        - `fixed`: whether it is always at its limit, as a load is.
        - `demand`: whether it is a load or a change to one. Only such flows can go unserved.
        - `binary`: whether it is either 0 or 1.
        - `reluctant`: whether the env keeps it at 0 when nothing is gained.
        - `peak`: whether it raises a billed peak, which no idle store does to return to its level.
        - `unit`: the end of its column's name in the episode table.
        """
        name, max_kw = self._claim(name), Expr.of(max_kw)
        if not max_kw.symbols:
            max_kw = Expr.of(self._builder.implied_bounds.get(name, max_kw.constant))
        self._builder.flows[name] = Flow(
            name,
            {self._carrier(carrier): Expr.of(share) for carrier, share in carriers.items()},
            max_kw,
            Expr.of(price),
            fixed,
            Role.DEMAND if demand else Role.PLANT,
            binary,
            reluctant,
            "" if binary else unit,
            peak,
        )
        return Expr.symbol(name)

    def unserved(self, carrier: str, price: float | None, responses: Sequence[str]) -> None:
        """Give this device's demand, as the `responses` change it, its own value of lost load.

        With None, that is the penalty price.
        """
        name = self._claim("unserved")
        into = {self._carrier(carrier): Expr.of(1)}
        devices = (self._device, *(qualify(self._hub, each) for each in responses))
        self._builder.flows[name] = OwnUnserved(
            name, into, ZERO, Expr.of(price or 0), role=Role.UNSERVED, devices=devices
        )

    def max_kw(self, flow: Expr) -> Expr:
        """The limit of a `flow`, for use in formulas.

        Where the plant gives `inf` or a number such as 1e9, this is a finite one that never binds.
        """
        return self._builder.flows[flow.name].max_kw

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
        """Declare a state that is carried from step to step; `update` says how it moves.

        Returns the symbol of its level at the start of the step.

        ## Arguments
        - `name`: the stock's name, which should end in its unit, as "energy_kwh" does. All levels
          are in that unit.
        - `size`: a typical level, by which its observation is divided.
        - `initial`: its level when an episode begins.
        - `minimum`: its lowest level.
        - `maximum`: its highest level.
        - `target`: the level that is due when the episode ends. Each unit of distance from it costs
          the penalty price. With None it may end anywhere.
        - `daily`: whether the target is due at the end of each day instead. The next day starts
          from it.
        - `guarded`: whether the env clips requests so that the target stays within reach. That
          takes its limits in later steps, so it holds only where those are published.
        """
        name = self._claim(name)
        level = Expr.symbol(name)
        if name in self._builder.implied_bounds:
            size = maximum = self._builder.implied_bounds[name]
        self._builder.stocks[name] = Stock(
            name, initial, Expr.of(size), minimum, maximum, target, daily, guarded, update=level
        )
        return level

    def update(self, stock: Expr, next_level: Expr) -> None:
        """Say how a `stock` moves: `next_level` is the formula of its level after the step."""
        self._builder.stocks[stock.name] = replace(
            self._builder.stocks[stock.name], update=next_level
        )

    def settle(
        self,
        stock: Expr,
        *,
        may_exceed: bool = False,
        end_price: float | End | None = None,
        due: Expr = ZERO,
        corridor: Corridor | None = None,
        tapers: tuple[Reach | None, Reach | None] = (None, None),
    ) -> None:
        """What a stock owes or earns besides its target; see `Stock`.

        `end_price` is for each unit of its change over the episode, or says how that is found.
        """
        stocks, names = self._builder.stocks, []
        if isinstance(end_price, End):
            names = [price.name for price in self.end_prices(end_price)]
        elif end_price:
            is_last = np.arange(self.episode_steps) == self.episode_steps - 1
            name = f"{stock.name.rpartition('.')[2]}_end_price"
            names = [self.timetable(name, end_price * is_last).name]
        stocks[stock.name] = replace(
            stocks[stock.name],
            may_exceed=may_exceed,
            end_prices=(names[0], names[-1]) if names else None,
            due=due,
            corridor=corridor,
            tapers=tapers,
        )
        if due:
            self.finally_(lambda: set_lead_time(self._builder, stock.name))

    def end_prices(self, end: End) -> list[Expr]:
        """Timetables that are 0 before an episode's last step, and then follow from its series."""
        self._builder.ends.append(end)
        return [self.timetable(name.rpartition(".")[2], 0) for name in end.names]

    def history(self, name: str, value: Expr, steps: int, last_ago: int = 0) -> list[Expr]:
        """Stocks that hold what a 0-or-1 `value` was 1, 2, … `steps` steps ago.

        It was last 1 `last_ago` steps before the episode; 0 is never.
        """
        past = [
            self.stock(f"{name}_{ago}_ago", size=1, initial=float(ago == last_ago))
            for ago in range(1, steps + 1)
        ]
        for stock, newer in zip(past, [value, *past], strict=False):
            self.update(stock, newer)
        return past

    # Limits and actions

    def limit(
        self, name: str, low: Expr | float, high: Expr | float, rounding: Expr = ZERO
    ) -> None:
        """Require `low` ≤ `high` in every step. That must be possible whatever the agent has done.

        ## Arguments
        - `name`: the limit's name.
        - `low`: a number or a formula.
        - `high`: a number or a formula.
        - `rounding`: slack that only the env adds, where an action in single precision may just
          miss a threshold.
        """
        self._builder.limits[self._claim(name)] = Limit(Expr.of(high) - low, rounding)

    def equate(self, name: str, left: Expr, right: Expr) -> None:
        """Require `left` = `right` in every step."""
        self._builder.limits[self._claim(name)] = Equation(left - right, ZERO)

    def implies(self, *margins: Expr) -> None:
        """Spare the solvers any limits with these margins, as the other limits ensure them."""
        limits = self._builder.limits
        limits |= {n: Implied(e.margin, ZERO) for n, e in limits.items() if e.margin in margins}

    def violation(self, name: str, penalties: float) -> Expr:
        """Declare the kW by which a limit is missed where it cannot be met. Returns its symbol.

        Add it to the limit's `high`. The env avoids it as it does unserved load.

        ## Arguments
        - `name`: the flow's name, under which its penalty is reported.
        - `penalties`: its price, as a multiple of the penalty price. Below 1 it gives way to every
          load, and otherwise every load gives way to it.
        """
        name = self._claim(name)
        self._builder.flows[name] = Flow(name, {}, ZERO, Expr.of(penalties), role=Role.VIOLATION)
        return Expr.symbol(name)

    def cap(
        self, flow: Expr, most: Expr, laxity_hours: Expr | None = None, name: str = "cap"
    ) -> None:
        """A further limit of a flow, of inputs and stocks and never negative; see `Cap`."""
        name = self._builder.claim(f"{flow.name}_{name}")
        self._builder.limits[name] = Cap(most - flow, ZERO, flow.name, laxity_hours)

    def excess(self, flow: Expr, formula: Expr) -> None:
        """The flow is what the formula is above 0; see `Excess`."""
        name = self._builder.claim(f"{flow.name}_excess")
        self._builder.limits[name] = Excess(flow - formula, ZERO, flow.name)

    def switch(self, first: Expr, second: Expr) -> None:
        """Let at most one of the flows `first` and `second` run in a step."""
        if self._builder.flows[first.name].max_kw and self._builder.flows[second.name].max_kw:
            self._builder.switches.append(Switch(first.name, second.name))

    def backstop(self, carrier: str) -> None:
        """Keep the step feasible when the device must draw on a carrier that nothing can supply.

        The carrier gets a slack flow at a high penalty; see `Role.SHORTFALL`.
        """
        self._builder.backstopped.add(self._carrier(carrier))

    def action(
        self,
        positive: Expr,
        negative: Expr | None = None,
        *,
        optional: bool = False,
        overrun: Expr | None = None,
        planned: Expr | None = None,
        name: str = "",
        idle: IdleRequest | None = None,
        least_kw: tuple[Expr, Expr] = (ZERO, ZERO),
    ) -> None:
        """Give the agent an action that requests a flow, or one of two, as a share of its limit.

        ## Arguments
        - `positive`: the flow that a positive action requests.
        - `negative`: the flow that a negative action requests. With None, such an action requests
          nothing.
        - `optional`: whether the agent gets it only under `control=`. Until then the env dispatches
          it.
        - `overrun`: a second flow, by which the env may exceed the request where the device's rules
          or a load need that. None allows no more than the request.
        - `planned`: the formula of the power to request, when an optimum is replayed. None is
          `positive + overrun − negative`.
        - `name`: tells several actions of one device apart. If empty, the action has the device's
          name.
        - `idle`: the power that an action of 0 stands for, as with a thermostat. With None it is 0.
        - `least_kw`: the minimum powers that limits hold the two flows to. Where the env must run
          one to keep a level within reach, it asks for no less.
        """
        action = Action(
            f"{self._device}.{name}" if name else self._device,
            positive.name,
            negative.name if negative else None,
            overrun.name if overrun else None,
            planned or positive + (overrun or ZERO) - (negative or ZERO),
            idle,
            least_kw=least_kw,
        )
        (self._builder.optional_actions if optional else self._builder.actions).append(action)

    def describe(self, *, holds: Sequence[Hold], following: Following | None = None) -> None:
        """Give the device's action the rules that may overrule it, and its way to follow demand."""
        for actions in (self._builder.actions, self._builder.optional_actions):
            for index, action in enumerate(actions):
                if action.name == self._device:
                    actions[index] = replace(action, holds=tuple(holds), following=following)

    # The rest of the plant

    def note(self, text: str) -> None:
        """Tell the user of a doubtful field, in `Plant.notes` and `memg check`."""
        self.sources.table.cells.add_notes([f"{place_of(self._hub, self.name)}: {text}"])

    def lags(self, steps: int) -> None:
        """Declare that the device may need so many more steps to reach its full power."""
        self._builder.lag_steps[self._device] = steps

    def finally_(self, step: Callable[[], None]) -> None:
        """Call `step` once all devices are lowered. It may add no series and no stock."""
        self._builder.last_steps.append(step)

    def fuel_supply(self, carrier: str, needed_kw: float) -> FuelSupply | None:
        """What the plant can give of a carrier; None if that is always `needed_kw` or more."""
        return fuel_supply(self._builder, self._carrier(carrier), needed_kw)

    def assured_demand(self, carrier: str, steps: int, claimed_kw: float) -> list[Expr]:
        """What the plant will take in each of the next `steps`, less what other units have claimed.

        It is the least of the formulas. Later callers get `claimed_kw` less.
        """
        carrier, claims = self._carrier(carrier), self._builder.claimed_kw
        earlier_kw = claims.get(carrier, 0.0)
        claims[carrier] = earlier_kw + claimed_kw
        return [kw - earlier_kw for kw in assured_demand(self._builder, carrier, steps)]

    def ready(self, flow: Expr, kw: Expr) -> None:
        """Declare that other units can count on only so much of this flow in the next steps."""
        self._builder.ready_kw[flow.name] = kw

    def uncovered_demand(self, carrier: str, flow: Expr, steps: int) -> list[Expr]:
        """What the plant may lack without this flow in the next `steps`: the greatest formula."""
        return uncovered_demand(self._builder, self._carrier(carrier), flow.name, steps)

    def cut_off(self, device: str, out: Expr) -> None:
        """Stop another device's flows while the input `out` is 1.

        A store at its minimum is still topped up against its loss.
        """
        builder, target = self._builder, qualify(self._hub, device)
        lower_device(builder, self._hub, device)
        own = [f for f in builder.flows.values() if f.device == target and f.carriers]
        actions = builder.actions + builder.optional_actions
        driven = {name for action in actions for name in (*action.flows, action.overrun)}
        flows = [f for f in own if f.name in driven] or [f for f in own if not f.fixed]
        if not flows or any(flow.role is not Role.PLANT for flow in own):
            raise InputError(f"device: {device!r} is no supply, unit, link or store")
        for flow in (flow for flow in flows if flow.max_kw):
            most = flow.max_kw * (1 - out)
            for stock in builder.stocks.values():
                if stock.minimum > 0 and (gain := stock.update.coefficient(flow.name).constant) > 0:
                    most += out * stock.minimum * (1 - stock.retention) / gain
            name = self._claim(flow.name.rpartition(".")[2])
            builder.limits[name] = Cap(most - Expr.symbol(flow.name), ZERO, flow.name, None)

    # Other devices

    def device(self, name: str, kind: type[Kind]) -> Kind:
        """Another device of the plant, which must be of the given class."""
        if not isinstance(device := self.devices.get(name), kind):
            candidates = [key for key, other in self.devices.items() if isinstance(other, kind)]
            word = kind.__name__.lower()
            raise InputError(f"there is no {word} named {name!r}; {suggest(name, candidates)}")
        return device

    def symbol_of(self, name: str) -> Expr:
        """Another device's flow or stock, by a `name` such as "battery.energy_kwh"."""
        device = self._lowered(name.partition(".")[0])
        declared = (*self._builder.flows, *self._builder.stocks)
        own = [each for each in declared if each.rpartition(".")[0] == device]
        if (qualified := qualify(self._hub, name)) not in own:
            known = (each.removeprefix(qualify(self._hub, "")) for each in own)
            raise InputError(f"there is no flow or stock {name!r}; {suggest(name, known)}")
        return Expr.symbol(qualified)

    def net_kw(self, carrier: str, *names: str) -> Expr:
        """What other devices put into a `carrier`, less what they take from it.

        Each of the `names` is a device, or one of its flows such as "battery.charge".
        """
        flows = {flow.name: flow for name in names for flow in self.flows_of(name, carrier)}
        return Expr.sum(self.share(flow, carrier) * Expr.symbol(n) for n, flow in flows.items())

    def flows_of(self, name: str, carrier: str) -> list[Flow]:
        """Those of a device that are on the carrier; or just the one flow of that name."""
        named = self.symbol_of(name).name if "." in name else self._lowered(name)
        flows = (f for f in self._builder.flows.values() if named in (f.name, f.device))
        return [flow for flow in flows if self.share(flow, carrier)]

    def share(self, flow: Flow, carrier: str) -> Expr:
        """The kW that a flow puts into the carrier for each kW of its own."""
        return flow.carriers.get(self._carrier(carrier), ZERO)

    def capacity(self, carrier: str, on: Expr, *full_kw: Expr) -> None:
        """Declare what the device could give as a reserve: the least `full_kw`, while `on`."""
        self._builder.capacities[self._device, carrier] = Capacity(on, full_kw)

    def capacity_of(self, device: str, carrier: str) -> Capacity | None:
        """What another device has declared with `capacity`, if anything."""
        return self._builder.capacities.get((self._lowered(device), carrier))

    def _lowered(self, device: str) -> str:
        """Another device's full name. That device is lowered first, if it has not been."""
        if device not in self.devices:
            raise InputError(
                f"there is no device named {device!r}; {suggest(device, self.devices)}"
            )
        lower_device(self._builder, self._hub, device)
        return qualify(self._hub, device)

    def meter(self, kw: Expr, max_kw: Expr | float) -> None:
        """Declare what the device takes in, so that others can charge for it."""
        self._builder.meters[self._device] = MeteredPower(kw, Expr.of(max_kw))

    def peak(self, peak: Peak) -> None:
        """Tell controllers of a peak that the device bills."""
        self._builder.peaks.append(peak)

    def metered(self, device: str) -> MeteredPower:
        """What another device takes in. That device is lowered first, if it has not been."""
        if device in self.devices:
            lower_device(self._builder, self._hub, device)
        if qualify(self._hub, device) not in self._builder.meters:
            hint = suggest(device, (name for name in self.devices if name != device))
            raise InputError(f"there is no supply or converter named {device!r}; {hint}")
        return self._builder.meters[qualify(self._hub, device)]

    def present_limit(self, meter: MeteredPower) -> Expr:
        """The meter's limit, as a range for actions. Even without a real one it reads no future."""
        builder, symbols = self._builder, meter.kw.symbols
        if symbols.isdisjoint(builder.present_bounds):
            return meter.max_kw
        most = {name: Expr.symbol(name) for name in symbols}
        most |= {name: builder.flows[name].max_kw for name in symbols & builder.flows.keys()}
        limit: Expr = meter.kw.evaluate(most | dict(builder.present_bounds))
        return limit if all(len(factors) <= 2 for factors in limit.terms) else meter.max_kw

    def meter_export(self, kw: Expr, max_kw: Expr) -> None:
        """Declare what goes back through the device's meter."""
        self._builder.export_meters[self._device] = MeteredPower(kw, max_kw)

    def exported(self, device: str) -> MeteredPower:
        """What goes back through another device's meter; zero if it cannot export."""
        self.metered(device)
        return self._builder.export_meters.get(qualify(self._hub, device), MeteredPower(ZERO, ZERO))

    def of(self, device: str) -> Site:
        """Another device's site, on which to declare what several devices share."""
        return Site(self._builder, self._hub, device)

    def has(self, name: str) -> bool:
        """Whether this device has declared something of that name."""
        return f"{self._device}.{name}" in self._builder.names

    def own_carrier(self, carrier: str) -> str:
        """Its full name, which begins with the hub's."""
        return self._carrier(carrier)

    def carrier_of(self, hub: str, carrier: str) -> str:
        """Another hub's carrier, for use in `flow` and `connect`."""
        return _QualifiedCarrier(qualify(hub, carrier))

    def connect(self, carrier: str, drawn_kw: Expr) -> None:
        """Declare what the device draws from outside the hub, which a feeder has to carry."""
        self._builder.connections.setdefault(self._carrier(carrier), []).append(drawn_kw)

    # Accounts

    def charge(self, name: str, cost_per_hour: Expr) -> None:
        """Add a cost that is not one flow's own price.

        ## Arguments
        - `name`: the episode table shows it as `DEVICE.NAME_cost`.
        - `cost_per_hour`: its formula. A step pays this times `step_hours`.
        """
        self._builder.charges[self._claim(f"{name}_cost")] = cost_per_hour

    def tiers(self, metered: Expr, surcharges: Sequence[float]) -> None:
        """Declare that a unit of this may in the end cost any of these more, as end prices ask."""
        least, most = self._builder.tier_costs
        least += metered * min(0.0, *surcharges)
        self._builder.tier_costs = least, most + metered * max(0.0, *surcharges)

    def pay(self, hub: str, per_hour: Expr) -> None:
        """Credit another hub with what this device pays it."""
        self._builder.charges[self._builder.claim(f"{hub}.sales.{self._device}_cost")] = -per_hour

    def cost_of(self, device: str) -> Expr:
        """What another device costs per hour. That device is lowered first, if it has not been."""
        lower_device(self._builder, self._hub, device)
        owner, flows = qualify(self._hub, device), self._builder.flows.values()
        priced = (flow.price * Expr.symbol(flow.name) for flow in flows if flow.device == owner)
        charges = (c for n, c in self._builder.charges.items() if n.rpartition(".")[0] == owner)
        return Expr.sum([*priced, *charges])

    def report(self, name: str, value: Expr) -> None:
        """Add the column `name` to the episode table, with the formula `value` in each step."""
        self._builder.reports[self._claim(name)] = value

    # Names

    def _claim(self, name: str) -> str:
        return self._builder.claim(f"{self._device}.{name}")

    def _carrier(self, name: str) -> str:
        return str(name) if isinstance(name, _QualifiedCarrier) else qualify(self._hub, name)

    def _series(self, field: object, name: str, series: Series, sampled: bool) -> Expr:
        """A column keeps its own name; anything else takes the device's."""
        for tariff, values, symbol in self._builder.tariffs:  # many hubs share one: observe it once
            if tariff == field and np.array_equal(series.values, values):
                return symbol
        name = field if isinstance(field, str) else f"{self._device}.{name}"
        symbol = self._builder.add_input(name, series, sampled)
        if isinstance(field, TimeOfUse) and self._hub:
            self._builder.tariffs.append((field, series.values, symbol))
        return symbol


def lower_device(builder: NetworkBuilder, hub: str, device: str) -> None:
    """Let a device write its primitives, unless another one has already needed them."""
    if (name := qualify(hub, device)) not in builder.lowered:
        builder.lowered.add(name)
        try:
            builder.scopes[hub][device].lower(Site(builder, hub, device))
        except InputError as error:
            if str(error).startswith(("devices.", "hubs.")):  # from a device that it needed
                raise
            raise InputError(f"{place_of(hub, device)}: {error}") from None
