"""Model predictive control."""

from memg_baselines.controllers.baseline import Baseline
from memg_baselines.controllers.horizon import RollingHorizon
from memg_baselines.controllers.scenarios import Scenarios
from memg_env import Situation, Task
from memg_env.model.traits import event_demand, peaks
from memg_env.utils.array_types import Floats

STRESS_CHANCE = 0.25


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
        chances = (1.0,) if self._scenarios is None else (1 - STRESS_CHANCE, STRESS_CHANCE)
        self._horizon = RollingHorizon(task, chances, horizon_hours)

    def _decide(self, situation: Situation) -> Floats:
        outlook: dict[str, Floats] = {}
        if self._scenarios is not None:
            outlook |= self._scenarios.with_stress(situation)
            outlook |= self._scenarios.busy_events(situation, self._horizon.near_steps(situation))
        return self._horizon.decide(situation, outlook)
