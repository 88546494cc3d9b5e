"""How a device declares its flows and stocks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from memg_env.model.corridor import Corridor
from memg_env.model.draft import qualify
from memg_env.model.expr import ZERO, Expr
from memg_env.model.primitives import Flow, Role, Stock
from memg_env.model.site_base import SiteBase
from memg_env.model.unserved import OwnUnserved


class SiteVariables(SiteBase):
    """The part of a `Site` that declares what a step decides, and what it hands to the next."""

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
        - `unit`: the end of its column's name in the episode table.
        """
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
        """The limit of a `flow`, for use in formulas.

        Where the plant gives `inf` or a number such as 1e9, this is a finite one that never binds.
        """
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
        if name in self._draft.stand_ins:
            size = maximum = self._draft.stand_ins[name]
        self._draft.stocks[name] = Stock(
            name, initial, Expr.of(size), minimum, maximum, target, daily, guarded, update=level
        )
        return level

    def update(self, stock: Expr, next_level: Expr) -> None:
        """Say how a `stock` moves: `next_level` is the formula of its level after the step."""
        self._draft.stocks[stock.name] = replace(self._draft.stocks[stock.name], update=next_level)

    def settle(
        self,
        stock: Expr,
        *,
        may_exceed: bool = False,
        end_price: float = 0.0,
        due: Expr = ZERO,
        corridor: Corridor | None = None,
    ) -> None:
        """What a stock owes or earns besides its target; see `Stock`."""
        stocks = self._draft.stocks
        stocks[stock.name] = replace(
            stocks[stock.name],
            may_exceed=may_exceed,
            end_price=end_price,
            due=due,
            corridor=corridor,
        )

    def history(self, name: str, value: Expr, steps: int) -> list[Expr]:
        """Stocks that hold what a 0-or-1 `value` was 1, 2, … `steps` steps ago."""
        past = [self.stock(f"{name}_{ago}_ago", size=1) for ago in range(1, steps + 1)]
        for stock, newer in zip(past, [value, *past], strict=False):
            self.update(stock, newer)
        return past
