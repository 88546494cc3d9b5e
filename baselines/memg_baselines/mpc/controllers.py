"""Model predictive control (MPC): a receding horizon, on the forecast or over scenarios."""

from memg_baselines.baseline import Baseline
from memg_baselines.mpc.horizon import RollingHorizon
from memg_baselines.mpc.scenarios import Scenarios
from memg_env import InputError, Situation, Task
from memg_env.model.traits import event_demand, peaks
from memg_env.utils.array_types import Floats

STRESS_PROBABILITY = 0.25


class MPC(Baseline):
    """Each step, solves the oracle's model on the observed forecasts, and starts on that plan.

    Under a peak charge one bad hour costs a whole period, so there it also keeps ready for a hard
    day, as far as the forecast in use errs on training days. It plans on the cars that are there
    and the mean of those to come, and always keeps ready for a busy day of them.

    ## Arguments
    - `task`: that of the env to be played.
    - `horizon_hours`: how far ahead it plans on the outlook, which repeats past 24 hours. Typical
      days of the season stand for the time beyond.
    """

    def __init__(self, task: Task, horizon_hours: float = 24.0) -> None:
        super().__init__(task)
        may_err = task.forecast_names and not task.training.choice.is_perfect
        is_wary = (may_err and peaks(task.network)) or event_demand(task.network)
        self._scenarios = Scenarios(task) if is_wary else None
        probabilities = (
            (1.0,) if self._scenarios is None else (1 - STRESS_PROBABILITY, STRESS_PROBABILITY)
        )
        self._horizon = RollingHorizon(task, probabilities, horizon_hours)

    def _decide(self, situation: Situation) -> Floats:
        outlook: dict[str, Floats] = {}
        if self._scenarios is not None:
            outlook |= self._scenarios.with_stress(situation)
            outlook |= self._scenarios.busy_events(situation, self._horizon.near_steps(situation))
        return self._horizon.decide(situation, outlook)


class StochasticMPC(Baseline):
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
    """

    def __init__(self, task: Task, scenarios: int = 10, horizon_hours: float = 24.0) -> None:
        if scenarios < 1:
            raise InputError(f"scenarios: should be at least 1, not {scenarios}")
        super().__init__(task)
        self._scenarios = Scenarios(task)
        self._count = min(scenarios, self._scenarios.most)
        self._horizon = RollingHorizon(task, (1 / self._count,) * self._count, horizon_hours)

    def _decide(self, situation: Situation) -> Floats:
        steps = self._horizon.near_steps(situation)
        outlook = self._scenarios.spread(situation, self._count)
        outlook |= self._scenarios.drawn_events(situation, self._count, steps)
        return self._horizon.decide(situation, outlook)
