"""How a device declares its limits and actions."""

from __future__ import annotations

from memg_env.model.expr import ZERO, Expr
from memg_env.model.primitives import Action, Cap, Excess, Idle, Limit, Switch
from memg_env.model.site_base import SiteBase


class SiteRules(SiteBase):
    """The part of a `Site` that says what must hold, and what the agent may ask for."""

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
        """Let at most one of the flows `first` and `second` run in a step."""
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
        """
        action = Action(
            f"{self._device}.{name}" if name else self._device,
            positive.name,
            negative.name if negative else None,
            overrun.name if overrun else None,
            planned or positive + (overrun or ZERO) - (negative or ZERO),
            idle,
        )
        (self._draft.optional_actions if optional else self._draft.actions).append(action)
