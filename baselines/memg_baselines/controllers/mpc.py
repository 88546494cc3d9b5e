"""Model predictive control."""

from numpy.typing import ArrayLike

from memg_baselines.controllers.horizon import RollingHorizon
from memg_env import Task
from memg_env.array_types import Floats


class MPC:
    """Each step, solves the oracle's model on the observed forecasts, and starts on that plan."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._horizon = RollingHorizon(task)

    def act(self, observation: ArrayLike) -> Floats:
        return self._horizon.decide(self._task.decode(observation), {})
