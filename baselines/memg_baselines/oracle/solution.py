"""An episode's schedule, and what to know before trusting it."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.milp.plan import WITHIN_GAP, Plan, cost_tolerance
from memg_baselines.oracle.marginal_prices import marginal_prices
from memg_baselines.oracle.playable import REPLAY_TOLERANCES
from memg_baselines.oracle.warm_start import Replay
from memg_env import InputError
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import episode_table, itemised_costs, penalised_kwh, step_values
from memg_env.model.network import Network
from memg_env.model.penalties import OwnUnserved, expects_shortage, rounded_up, shedding_gains
from memg_env.utils.array_types import Floats


class Solution:
    """An episode's schedule, as `Oracle.solve` returns it. You do not build one yourself.

    Its `actions` play it in the env. If its `warnings` are empty, it is proven optimal. Costs are
    in the plant's currency.

    ## Attributes
    - `cost`: what the schedule costs over the episode, penalties included.
    - `bound`: no sequence of actions costs less than this.
    - `status`: "optimal" once the cost and the bound are confirmed to agree, or once your changed
      `oracle.model` is solved. "within_gap" if they are as near as `saving_gap` asks. "time_limit"
      if the solver ran out of time. "unproven" if its answer failed a check, or if the bound is
      that of a schedule which no actions give.
    """

    def __init__(
        self,
        network: Network,
        inputs: pd.DataFrame,
        plan: Plan,
        time_limit_s: float = math.inf,
        break_ties: Callable[[Plan], Plan] | None = None,
    ) -> None:
        self.cost = plan.cost
        self.bound = plan.bound
        self.status = plan.status
        self._network = network
        self._inputs = inputs
        self._solved = plan
        self._time_limit_s = time_limit_s
        self._break_ties = break_ties

    @cached_property
    def _plan(self) -> Plan:
        """Choosing among equally cheap schedules takes two LPs, so it waits until one is read."""
        return self._solved if self._break_ties is None else self._break_ties(self._solved)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solved": self._plan, "_break_ties": None}

    @cached_property
    def table(self) -> pd.DataFrame:
        """The schedule, laid out like the env's `episode_table()`."""
        return episode_table(self._network, self._inputs, self._plan.record)

    @cached_property
    def actions(self) -> Floats:
        """[step, action]: what makes the env follow the schedule."""
        network, plan = self._network, self._plan
        return plan.actions(network, step_values(network, self._inputs, plan.record))

    @cached_property
    def marginal_prices(self) -> pd.DataFrame:
        """What one more kWh of demand in a step would add to `cost`, as `CARRIER.marginal_price`.

        All else may be planned anew, but for the on/off decisions. It takes one more LP.
        """
        if self._solved.is_of_own_model:
            raise InputError(
                "marginal_prices: they would ignore any change to `oracle.model`; "
                "solve with an Oracle whose `model` is not used"
            )
        prices = marginal_prices(self._network, self._series, self._plan, self._time_limit_s)
        return pd.DataFrame(prices.T, self._inputs.index, price_columns(self._network))

    @property
    def costs(self) -> dict[str, float]:
        """The total of each priced item, such as "grid.import". They add up to `cost`."""
        return itemised_costs(self.table)

    @property
    def penalty_kwh(self) -> float:
        """The energy on which the schedule pays a penalty: unserved, in surplus or off a target."""
        return float(self.table["penalty_kwh"].sum())

    @cached_property
    def replayed_cost(self) -> float:
        """What `actions` cost in the env. Only a change to `oracle.model` parts it from `cost`."""
        replay = Replay(self._network, len(self._inputs))
        return replay.run(self._series, self._network.initial_levels, self.actions).cost

    @property
    def reachable(self) -> bool:
        """Whether `actions` cost no more in the env than the schedule does."""
        return bool(self.replayed_cost <= self.cost + self._tolerance)

    @cached_property
    def warnings(self) -> list[str]:
        """Why `cost` may not be the best that can be played, each reason with its remedy."""
        found = [] if self.status == "optimal" else [self._why_unproven()]
        if self._solved.is_of_own_model and abs(self.replayed_cost - self.cost) > self._tolerance:
            found.append(
                f"Your model's schedule costs {self.cost:,.6g}, but its actions cost "
                f"{self.replayed_cost:,.6g} in the env, which knows nothing of your changes and "
                "dispatches the other devices at least cost. `control` gives those actions too."
            )
        return found

    @property
    def _tolerance(self) -> float:
        return REPLAY_TOLERANCES * cost_tolerance(self._network, self._series, self._plan)

    @property
    def _series(self) -> dict[str, Floats]:
        return self._network.series(self._inputs)

    def _why_unproven(self) -> str:
        floor = f"at least {self.bound:,.6g}" if self.bound > -math.inf else "unknown"
        facts = f"This schedule costs {self.cost:,.6g}, and the true optimum is {floor}."
        if self.bound > -math.inf and self.cost:
            percent = 100 * (self.cost - self.bound) / abs(self.cost)
            shown = np.format_float_positional(percent, 2, fractional=False, trim="-")
            facts += f" The gap is {shown}%."
        if self.status == WITHIN_GAP:
            return f"The search ended within `saving_gap`. {facts}"
        if self.status == "time_limit":
            return (
                f"The optimum is unproven, as the solver reached its time limit. {facts} "
                "Raise the limit (--time-limit, or time_limit_s), or shorten the episodes."
            )
        plan = self._plan
        if plan.out_of_reach is not None:
            reason = _why_out_of_reach(self._network, self._series, plan.out_of_reach, plan)
            return f"The optimum is unproven, as the solver's is out of reach. {facts} {reason}"
        return (
            f"The optimum is unproven, as {plan.reason}. {facts} Tighten the solver's gap or "
            "try another solver, and keep penalty_price within a million times the prices."
        )


def _why_out_of_reach(
    network: Network, series: Mapping[str, Floats], optimum: Plan, played: Plan
) -> str:
    """Why no actions give the MILP's optimum, and what would bring it within reach."""
    planned_kwh, played_kwh = (
        penalised_kwh(network, series, plan.record).sum() for plan in (optimum, played)
    )
    if not planned_kwh:
        return "That rests on a flow which moves a stock, and so needs an action."
    if expects_shortage(network):
        return _why_shed_otherwise(network, series, optimum.flows, played.flows)
    gain = max(shedding_gains(network, series).values(), default=0.0)
    avoidable_kwh = planned_kwh - played_kwh
    if avoidable_kwh > 1e-3 * planned_kwh:
        gain = max(gain, network.penalty_price + (played.cost - optimum.cost) / avoidable_kwh)
    if gain >= network.penalty_price:
        return (
            f"The solver pays the penalty on {planned_kwh:,.4g} kWh on purpose, which the env "
            f"never does. Raise penalty_price to {rounded_up(2 * gain):g} or more."
        )
    return (
        f"The solver has to pay the penalty on {planned_kwh:,.4g} kWh, and chooses where, while "
        "the env serves all that it can in each step. Add a dear backup supply or a dump."
    )


def _why_shed_otherwise(
    network: Network,
    series: Mapping[str, Floats],
    planned: Mapping[str, Floats],
    played: Mapping[str, Floats],
) -> str:
    """`planned` and `played` are the flows of the MILP's optimum, and of the best schedule."""
    gains = shedding_gains(network, series)
    more_kwh = {
        flow.name: network.step_hours * (planned[flow.name] - played[flow.name]).clip(min=0).sum()
        for flow in network.unserved
    }
    shed = [
        network.flows[name]
        for name in sorted(more_kwh, key=lambda name: -more_kwh[name])
        if more_kwh[name] > 1e-5 * network.magnitudes[name] * network.step_hours
    ]
    for flow in shed:
        (carrier,) = flow.carriers
        if gains[carrier] >= flow.price.constant:
            field = "its unserved_price" if isinstance(flow, OwnUnserved) else "penalty_price"
            return (
                f"The solver leaves {more_kwh[flow.name]:,.4g} kWh of {flow.device} unserved "
                f"that the env serves, and a kWh of {carrier} can cost more than that does. "
                f"Raise {field} to {rounded_up(2 * gains[carrier]):g} or more."
            )
    if shed:
        return (
            f"The solver leaves {more_kwh[shed[0].name]:,.4g} kWh of {shed[0].device} unserved to "
            "spare a dearer cost at another time, while the env serves all that it can in each "
            "step. Make load that may be cut on purpose `interruptible`, or add a backup supply."
        )
    return (
        "The solver chooses when to miss a target or to dump energy, while the env avoids all the "
        "penalties that it can in each step. Add a backup supply or a dump."
    )
