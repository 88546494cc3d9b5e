"""Model predictive control over scenarios."""

from memg_baselines.controllers.baseline import Baseline
from memg_baselines.controllers.horizon import RollingHorizon
from memg_baselines.controllers.scenarios import Scenarios
from memg_env import InputError, Situation, Task
from memg_env.utils.array_types import Floats


class StochasticMPC(Baseline):
    """Each step, takes the one decision that is cheapest on average over scenarios of the day.

    A scenario is the observed forecast plus the errors that the forecast in use made, from this
    hour on, on one training day of this season. So PV and loads keep their joint course. Its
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
