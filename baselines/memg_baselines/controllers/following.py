"""Following a plan through days that turn out otherwise."""

from collections.abc import Mapping

from memg_baselines.optimize.plan import Plan
from memg_env import Situation, Task
from memg_env.array_types import Floats


class Follower:
    """Sees only the task, the plan and the observations."""

    def __init__(self, task: Task) -> None:
        self._task = task

    def adopt(self, plan: Plan, series: Mapping[str, Floats], first_step: int) -> None:
        """The plan was made on `series`, for whole days from the episode's `first_step` on."""
        self._plan, self._first_step = plan, first_step

    def act(self, situation: Situation) -> Floats:
        now = situation.step - self._first_step
        planned = {name: kw[now] for name, kw in self._plan.flows.items()}
        return self._task.network.action_following(self._task.present(situation) | planned)
