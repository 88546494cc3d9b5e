"""An episode's schedule, and what to know before trusting it."""

import math
from functools import cached_property

import numpy as np
import pandas as pd

from memg_baselines.optimize.plan import MAX_GAP, Plan
from memg_baselines.optimize.prices import marginal_prices
from memg_baselines.schedules.shedding import why_shed_otherwise
from memg_env import InputError
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import episode_table, itemised_costs, penalised_kwh, step_values
from memg_env.model.network import Network
from memg_env.model.penalty import rounded_up, shedding_gains
from memg_env.model.unserved import expects_shortage
from memg_env.simulator.what_if import Playback
from memg_env.utils.array_types import Floats


class Solution:
    """An episode's schedule, as `Oracle.solve` returns it. You do not build one yourself.

    If its `warnings` are empty, the cost is proven optimal and its `actions` reach that in the env.
    Costs are in the plant's currency.

    ## Attributes
    - `cost`: what the schedule costs over the episode, penalties included.
    - `bound`: no sequence of actions costs less than this.
    - `status`: "optimal" once the cost and the bound are confirmed to agree. "time_limit" if the
      solver ran out of time, and "unproven" if its answer failed a check.
    """

    def __init__(self, network: Network, inputs: pd.DataFrame, plan: Plan) -> None:
        self.cost = plan.cost
        self.bound = plan.bound
        self.status = plan.status
        self._network = network
        self._inputs = inputs
        self._plan = plan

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
        if self._plan.is_of_own_model:
            raise InputError(
                "marginal_prices: they would ignore any change to `oracle.model`; "
                "solve with an Oracle whose `model` is not used"
            )
        prices = marginal_prices(self._network, self._series, self._plan)
        return pd.DataFrame(prices.T, self._inputs.index, price_columns(self._network))

    @property
    def costs(self) -> dict[str, float]:
        """The total of each priced item, such as "grid.import". They add up to `cost`."""
        return itemised_costs(self.table)

    @property
    def penalty_kwh(self) -> float:
        """The energy on which the schedule pays a penalty: unserved, in surplus or off a target."""
        return float(self.table["penalty_kwh"].sum())

    @property
    def replayed_cost(self) -> float:
        """What `actions` cost in the env."""
        return self._replayed[0]

    @property
    def reachable(self) -> bool:
        """Whether `actions` cost no more in the env than the schedule does."""
        turnover = max(np.abs(list(self.costs.values())).sum(), self._network.cost_floor)
        return bool(self.replayed_cost <= self.cost + 10 * MAX_GAP * turnover)

    @cached_property
    def warnings(self) -> list[str]:
        """Why `cost` may not be the best that can be played, each reason with its remedy."""
        found = [] if self.status == "optimal" else [self._why_unproven()]
        return found if self.reachable else [*found, self._why_out_of_reach()]

    @cached_property
    def _replayed(self) -> tuple[float, dict[str, Floats]]:
        """The cost, and the flows and stocks, of `actions`."""
        network, playback = self._network, Playback(self._network, len(self._inputs))
        playback.expect(self._series, network.initial_levels)
        return playback.cost(self.actions), playback.record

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
        if self.status == "time_limit":
            return (
                f"The optimum is unproven, as the solver reached its time limit. {facts} "
                "Raise the limit (--time-limit, or time_limit_s), or shorten the episodes."
            )
        return (
            f"The optimum is unproven, as {self._plan.doubt}. {facts} Tighten the solver's gap or "
            "try another solver, and keep penalty_price within a million times the prices."
        )

    def _why_out_of_reach(self) -> str:
        network = self._network
        facts = (
            f"The optimum of {self.cost:,.6g} is out of reach: its actions cost "
            f"{self.replayed_cost:,.6g} in the env, so no controller may be able to score 1."
        )
        if not self.penalty_kwh:
            return (
                f"{facts} It rests on something that no action decides: a constraint of your own, "
                "or a flow that moves a stock and needs an action."
            )
        _, played = self._replayed
        if expects_shortage(network):
            return f"{facts} {why_shed_otherwise(network, self._series, self._plan.flows, played)}"
        gain = max(shedding_gains(network, self._series).values(), default=0.0)
        avoidable_kwh = self.penalty_kwh - penalised_kwh(network, self._series, played).sum()
        if avoidable_kwh > 1e-3 * self.penalty_kwh:
            gain = max(
                gain, network.penalty_price + (self.replayed_cost - self.cost) / avoidable_kwh
            )
        if gain >= network.penalty_price:
            return (
                f"{facts} It pays the penalty on {self.penalty_kwh:,.4g} kWh on purpose, which the "
                f"env never does. Raise penalty_price to {rounded_up(2 * gain):g} or more."
            )
        return (
            f"{facts} It has to pay the penalty on {self.penalty_kwh:,.4g} kWh, and chooses where, "
            "while the env serves all that it can in each step. Add a dear backup supply or a dump."
        )
