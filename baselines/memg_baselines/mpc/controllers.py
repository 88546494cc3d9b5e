"""Model predictive control (MPC): a receding horizon, on the forecast or over scenarios."""

import pandas as pd

from memg_baselines.baseline import Baseline
from memg_baselines.mpc.horizon import RollingHorizon
from memg_baselines.mpc.scenarios import Scenarios
from memg_baselines.mpc.stepped_fee import SteppedFee
from memg_baselines.mpc.value_function import ValueFunction
from memg_env import InputError, Situation, Task
from memg_env.model.traits import event_demand, peaks
from memg_env.utils.array_types import Floats

STRESS_PROBABILITY = 0.25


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

    Under a peak charge one bad hour costs a whole period, so there it also keeps ready for a hard
    day, as far as the forecast in use errs on training days. It plans on the cars that are there
    and the mean of those to come, and always keeps ready for a busy day of them.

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
        may_err = task.forecast_names and not task.training.choice.is_perfect
        is_wary = (
            may_err and (peaks(task.network) or SteppedFee.all_in(task.network))
        ) or event_demand(task.network)
        self._scenarios = Scenarios(task) if is_wary else None
        self._has_cliff = may_err and bool(SteppedFee.all_in(task.network))
        probabilities = (
            (1.0,) if self._scenarios is None else (1 - STRESS_PROBABILITY, STRESS_PROBABILITY)
        )
        self._horizon = RollingHorizon(task, probabilities, horizon_hours, value_function)

    def _decide(self, situation: Situation) -> Floats:
        outlook: dict[str, Floats] = {}
        if self._scenarios is not None:
            outlook |= (
                self._scenarios.with_surge if self._has_cliff else self._scenarios.with_stress
            )(situation)
            outlook |= self._scenarios.busy_events(situation, self._horizon.near_steps(situation))
        return self._horizon.decide(situation, outlook)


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
        self._horizon = RollingHorizon(
            task, (1 / self._count,) * self._count, horizon_hours, value_function
        )

    def _decide(self, situation: Situation) -> Floats:
        steps = self._horizon.near_steps(situation)
        outlook = self._scenarios.spread(situation, self._count)
        outlook |= self._scenarios.drawn_events(situation, self._count, steps)
        return self._horizon.decide(situation, outlook)
