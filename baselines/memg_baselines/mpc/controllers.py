"""Model predictive control (MPC): a receding horizon, on the forecast or over scenarios."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from memg_baselines.baseline import Baseline
from memg_baselines.mpc.horizon import RollingHorizon
from memg_baselines.mpc.scenarios import Scenarios
from memg_baselines.mpc.stepped_fee import SteppedFee
from memg_baselines.mpc.value_function import ValueFunction
from memg_env import InputError, Situation, Task
from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.traits import event_demand
from memg_env.utils.array_types import Floats

STRESS = (0.75, 0.25)  # the probabilities of the forecast, and of a hard day
# Standard deviations of net demand, each with its probability.
AGAINST_A_FEE = {0.0: 0.95, 4.0: 0.05}  # one spike costs a whole step, and spikes are heavy-tailed
AGAINST_SHORTAGE = {0.0: 0.65, -1.3: 0.3, 1.7: 0.05}


class _Planner(Baseline):
    _horizon: RollingHorizon

    @property
    def plan(self) -> pd.DataFrame | None:
        """The plan of the last `act`, or None before the first. It has a row for each step ahead.

        Its columns are the series, powers and levels, named as in an episode's table. Of several
        scenarios it is the first, which for `MPC` is the forecast.
        """
        return self._horizon.plan_table()


class MPC(_Planner):
    """Each step, solves the oracle's model on the observed forecasts, and starts on that plan.

    Where one bad hour is dear, it also keeps ready for a hard day, as far as the forecast in use
    errs on training days: under a peak charge, and where only the stores can serve the load. It
    plans on the cars that are there and the mean of those to come, and keeps ready for a busy day.

    ## Arguments
    - `task`: that of the env to be played.
    - `horizon_hours`: how far ahead it plans on the outlook, which repeats past 24 hours.
    - `value_function`: what the time beyond will cost. It gets a `HorizonEnd`, and returns
      `Cuts` or a list of them, which add up. None is one that is fitted on the training days.
    """

    def __init__(
        self, task: Task, horizon_hours: float = 24.0, value_function: ValueFunction | None = None
    ) -> None:
        super().__init__(task)
        network = task.network
        may_err = bool(task.forecast_names) and not task.training.choice.is_perfect
        self._has_fee = may_err and bool(SteppedFee.all_in(network))
        self._is_stressed = (may_err and bool(network.peaks)) or bool(event_demand(network))
        self._shortages = _shortages(network) if may_err and network.episode_days > 1 else []
        self._may_run_short: bool | None = None
        self._scenarios = Scenarios(task)
        self._horizon = RollingHorizon(task, horizon_hours, value_function)

    def _decide(self, situation: Situation) -> Floats:
        scenarios = self._scenarios
        if self._has_fee or self._is_stressed:
            cars = scenarios.busy_events(situation, self._horizon.near_steps(situation))
            if not self._has_fee:
                return self._horizon.decide(
                    situation, scenarios.with_stress(situation) | cars, STRESS
                )
            return self._decide_on(situation, AGAINST_A_FEE, cars)
        if self._shortages and self._expects_shortage(situation):
            return self._decide_on(situation, AGAINST_SHORTAGE, {})
        return self._horizon.decide(situation, {})

    def _decide_on(
        self, situation: Situation, fan: Mapping[float, float], cars: dict[str, Floats]
    ) -> Floats:
        outlook = self._scenarios.fan(situation, tuple(fan), with_spike=self._has_fee) | cars
        return self._horizon.decide(situation, outlook, tuple(fan.values()))

    def _expects_shortage(self, situation: Situation) -> bool:
        """Whether a hard day would need the stores to serve its load. That is asked once a day."""
        is_first = situation.step % self._task.network.day_steps == 0
        if is_first or self._may_run_short is None:
            hard = situation.outlook | self._scenarios.fan(situation, (max(AGAINST_SHORTAGE),))
            self._may_run_short = any(np.max(kw.evaluate(hard)) > 0 for kw in self._shortages)
        return self._may_run_short


class StochasticMPC(_Planner):
    """Each step, takes the one decision that is cheapest on average over scenarios of the day.

    A scenario is the observed forecast plus the errors that the forecast in use made, from this
    hour on, on one training day of this season. So PV and loads keep their correlation. Its
    further cars are drawn as the training days suggest. Later decisions may differ between
    scenarios.

    ## Arguments
    - `task`: that of the env to be played.
    - `scenarios`: how many it plans on; more take longer. It uses no more than the season has
      training days, and only one if nothing is uncertain.
    - `horizon_hours`: how far ahead it plans on the outlook, as in `MPC`.
    - `value_function`: what the time beyond will cost, as in `MPC`.
    """

    def __init__(
        self,
        task: Task,
        scenarios: int = 10,
        horizon_hours: float = 24.0,
        value_function: ValueFunction | None = None,
    ) -> None:
        if scenarios < 1:
            raise InputError(f"scenarios: should be at least 1, not {scenarios}")
        super().__init__(task)
        self._scenarios = Scenarios(task)
        self._count = min(scenarios, self._scenarios.most)
        self._horizon = RollingHorizon(task, horizon_hours, value_function)

    def _decide(self, situation: Situation) -> Floats:
        steps = self._horizon.near_steps(situation)
        outlook = self._scenarios.spread(situation, self._count)
        outlook |= self._scenarios.drawn_events(situation, self._count, steps)
        return self._horizon.decide(situation, outlook, (1 / self._count,) * self._count)


def _shortages(network: Network) -> list[Expr]:
    """For each carrier with a store: its load less all that other sources can give, from inputs."""
    stocks = (stock for stock in network.stocks.values() if stock.has_capacity)
    stored = {
        n for stock in stocks if stock.name not in network.counts for n in stock.update.symbols
    }
    flows = [flow for flow in network.flows.values() if not flow.is_penalty and not flow.binary]
    overruns = {action.overrun for action in network.actions + network.optional_actions}
    shortages = {c: ZERO for flow in flows if flow.name in stored for c in flow.carriers}
    for flow in flows:
        for carrier in flow.carriers.keys() & shortages.keys():
            share = flow.carriers[carrier]
            counts = flow.fixed or max(share.terms.values(), default=0) > 0
            is_known = (share.symbols | flow.max_kw.symbols) <= network.inputs.keys()
            if counts and is_known and flow.name not in stored | overruns:
                shortages[carrier] -= share * flow.max_kw
    return list(shortages.values())
