"""The drawing board on which each device writes down its primitives."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_env.errors import InputError, suggest
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Action, Flow, Input, Role, Stock, Switch
from memg_env.series.table import SeriesTable
from memg_env.tariff import TimeOfUse

Kind = TypeVar("Kind")


class Lowerable(Protocol):
    def lower(self, site: Site) -> None: ...


class Site:
    """Collects primitives. A name given here is prefixed with the device's own."""

    def __init__(self, table: SeriesTable, steps_per_hour: int, episode_days: int) -> None:
        self.steps_per_hour = steps_per_hour
        self.step_hours = 1 / steps_per_hour
        self.episode_steps = 24 * steps_per_hour * episode_days
        self.devices: Mapping[str, Any] = {}
        self.columns: dict[str, NDArray[np.float64]] = {}
        self._table = table
        self._episode_days = episode_days
        self._device = ""
        self._inputs: dict[str, Input] = {}
        self._timetables: dict[str, NDArray[np.float64]] = {}
        self._flows: dict[str, Flow] = {}
        self._stocks: dict[str, Stock] = {}
        self._switches: list[Switch] = []
        self._actions: list[Action] = []
        self._optional_actions: list[Action] = []

    def device(self, name: str, kind: type[Kind]) -> Kind:
        """Another device of the plant, which must be of the given class."""
        candidates = {key: d for key, d in self.devices.items() if isinstance(d, kind)}
        if name not in candidates:
            word = kind.__name__.lower()
            raise InputError(f"there is no {word} named {name!r}; {suggest(name, candidates)}")
        return candidates[name]

    def power(self, value: float | str, *, sampled: bool = False) -> Expr:
        """A number, or a measured column that is never negative."""
        if not isinstance(value, str):
            return Expr.of(value)
        return self._input(value, self._table.column(value, minimum=0), sampled=sampled)

    def price(self, value: float | str | TimeOfUse, name: str = "price") -> Expr:
        """A number, a published column or a tariff on the wall clock."""
        if isinstance(value, TimeOfUse):
            prices = value.prices_at(self._table.wall_clock)
            return self._input(self._qualify(name), prices, published=True)
        if isinstance(value, str):
            return self._input(value, self._table.column(value), published=True)
        return Expr.of(value)

    def timetable(self, name: str, values: ArrayLike) -> Expr:
        """One value for each step of an episode, the same in all episodes."""
        name = self._qualify(name)
        self._timetables[name] = np.asarray(values, dtype=float)
        return Expr.symbol(name)

    def flow(
        self,
        name: str,
        carriers: Mapping[str, Expr | float],
        *,
        max_kw: Expr | float,
        price: Expr | float = 0.0,
        fixed: bool = False,
        demand: bool = False,
    ) -> Expr:
        """A power from 0 to `max_kw`, or `fixed` at it. `demand` marks loads and their changes."""
        name = self._qualify(name)
        shares = {carrier: Expr.of(share) for carrier, share in carriers.items()}
        role = Role.DEMAND if demand else Role.PLANT
        self._flows[name] = Flow(name, shares, Expr.of(max_kw), Expr.of(price), fixed, role)
        return Expr.symbol(name)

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
        """A state, as it stands at the start of the step. `update` says how it moves."""
        name = self._qualify(name)
        level = Expr.symbol(name)
        self._stocks[name] = Stock(
            name, initial, Expr.of(size), minimum, maximum, target, daily, guarded, update=level
        )
        return level

    def update(self, stock: Expr, next_level: Expr) -> None:
        self._stocks[stock.name] = replace(self._stocks[stock.name], update=next_level)

    def switch(self, first: Expr, second: Expr) -> None:
        """At most one of two flows runs in a step."""
        if self._flows[first.name].max_kw and self._flows[second.name].max_kw:
            self._switches.append(Switch(first.name, second.name))

    def action(
        self, positive: Expr, negative: Expr | None = None, *, optional: bool = False
    ) -> None:
        """Let the agent request a flow, or one of two; if `optional`, only under `control=`."""
        action = Action(self._device, positive.name, negative.name if negative else None)
        (self._optional_actions if optional else self._actions).append(action)

    def build(
        self,
        devices: Mapping[str, Lowerable],
        penalty_price: float,
        published: Sequence[str] | None,
    ) -> Network:
        self.devices = devices
        for self._device, device in devices.items():
            try:
                device.lower(self)
            except InputError as error:
                raise InputError(f"devices.{self._device}: {error}") from None
        carriers = tuple(dict.fromkeys(c for flow in self._flows.values() for c in flow.carriers))
        for carrier in carriers:
            self._refuse_misspelling(carrier, carriers)
        for carrier in carriers:
            self._close_balance(carrier, penalty_price)
        if published is not None:
            self._publish(published)
        return Network(
            self.steps_per_hour,
            self._episode_days,
            penalty_price,
            carriers,
            self._inputs,
            self._timetables,
            self._flows,
            self._stocks,
            tuple(self._switches),
            tuple(self._actions),
            tuple(self._optional_actions),
        )

    def _qualify(self, name: str) -> str:
        name = f"{self._device}.{name}"
        if any(
            name in used for used in (self._flows, self._stocks, self._inputs, self._timetables)
        ):
            raise InputError(f"the name {name!r} is used twice; rename the device or the column")
        return name

    def _input(
        self,
        name: str,
        values: NDArray[np.float64],
        *,
        published: bool = False,
        sampled: bool = False,
    ) -> Expr:
        if name in self._flows or name in self._stocks or name in self._timetables:
            raise InputError(f"the column {name!r} has the name of a flow or stock; rename it")
        if earlier := self._inputs.get(name):
            published, sampled = published and earlier.published, sampled and earlier.sampled
        self._inputs[name] = Input(name, published, sampled)
        self.columns[name] = values
        return Expr.symbol(name)

    def _publish(self, published: Sequence[str]) -> None:
        columns = [name for name in self._inputs if name in self._table.names]
        for name in published:
            if name not in columns:
                raise InputError(f"published: no device reads {name!r}; {suggest(name, columns)}")
        for name in columns:
            sampled = self._inputs[name].sampled and name not in published
            self._inputs[name] = Input(name, name in published, sampled)

    def _refuse_misspelling(self, carrier: str, carriers: Sequence[str]) -> None:
        users = {flow.device for flow in self._flows.values() if carrier in flow.carriers}
        others = {other.lower(): other for other in carriers if other != carrier}
        if len(users) == 1 and (near := get_close_matches(carrier.lower(), others, cutoff=0.85)):
            raise InputError(
                f"devices.{users.pop()}: no other device uses the carrier {carrier!r}; "
                f"is it the same as {others[near[0]]!r}?"
            )

    def _close_balance(self, carrier: str, penalty_price: float) -> None:
        """Add the penalised flows with which the carrier can always balance."""
        self._device = carrier
        closing = [("surplus", -1, Role.SURPLUS)]
        if any(f.role is Role.DEMAND and carrier in f.carriers for f in self._flows.values()):
            closing.insert(0, ("unserved", 1, Role.UNSERVED))
        for name, sign, role in closing:
            name = self._qualify(name)
            # Neither has a limit of its own: demand caps the one, and nothing the other.
            self._flows[name] = Flow(
                name, {carrier: Expr.of(sign)}, ZERO, Expr.of(penalty_price), role=role
            )
