"""A whole plant as primitives."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from memg_env.errors import InputError, suggest
from memg_env.model.expr import ZERO, Expr
from memg_env.model.primitives import Action, Flow, Input, Role, Stock, Switch

# Energy that holds a store at its minimum when nothing can top it up costs this many penalties.
# It is dearer than shedding load, so that no optimum treats it as a source.
SHORTFALL_PENALTIES = 10.0


@dataclass(frozen=True)
class Network:
    """The equations of a plant, without its data."""

    steps_per_hour: int
    episode_days: int
    penalty_price: float
    carriers: tuple[str, ...]
    inputs: Mapping[str, Input]
    timetables: Mapping[str, NDArray[np.float64]]  # series that are the same in every episode
    flows: Mapping[str, Flow]
    stocks: Mapping[str, Stock]
    switches: tuple[Switch, ...]
    actions: tuple[Action, ...]
    optional_actions: tuple[Action, ...]  # dispatched by the env unless `control` names them

    @property
    def step_hours(self) -> float:
        return 1 / self.steps_per_hour

    @property
    def day_steps(self) -> int:
        return 24 * self.steps_per_hour

    @property
    def episode_steps(self) -> int:
        return self.episode_days * self.day_steps

    @cached_property
    def measured(self) -> tuple[str, ...]:
        """The inputs that are not published, and so need a forecast."""
        return tuple(name for name, series in self.inputs.items() if not series.published)

    @cached_property
    def sampled(self) -> tuple[str, ...]:
        return tuple(name for name, series in self.inputs.items() if series.sampled)

    @cached_property
    def balances(self) -> dict[str, Expr]:
        """For each carrier, the net power put into it, which must be zero."""
        balances = dict.fromkeys(self.carriers, ZERO)
        for flow in self.flows.values():
            for carrier, share in flow.carriers.items():
                balances[carrier] += share * Expr.symbol(flow.name)
        return balances

    def demand_flows(self, carrier: str) -> list[Flow]:
        return [f for f in self.flows.values() if f.role is Role.DEMAND and carrier in f.carriers]

    def demand(self, carrier: str) -> Expr:
        """What the carrier's loads take, after demand response."""
        flows = self.demand_flows(carrier)
        return -sum((flow.carriers[carrier] * Expr.symbol(flow.name) for flow in flows), ZERO)

    def is_due(self, stock: Stock, step: int, steps: int) -> bool:
        """Whether the stock's target is due after `step`, on a horizon of `steps`."""
        period = self.day_steps if stock.daily else steps
        return stock.target is not None and (step + 1) % period == 0

    def action_for(
        self, flows_kw: Mapping[str, float], values: Mapping[str, float]
    ) -> NDArray[np.float64]:
        """The action that requests these flows, given the present inputs and stocks."""
        for name in flows_kw.keys() - self.flows.keys():
            raise InputError(f"there is no flow {name!r}; {suggest(name, self.flows)}")
        action = np.zeros(len(self.actions))
        for index, entry in enumerate(self.actions):
            kw = flows_kw.get(entry.positive, 0.0) - flows_kw.get(entry.negative or "", 0.0)
            flow = self.flows[entry.flows[-1 if kw < 0 else 0]]
            if (limit_kw := flow.max_kw.evaluate(values)) > 0:
                action[index] = kw / limit_kw
        return action.clip(-1, 1)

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
