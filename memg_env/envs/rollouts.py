"""Trying actions on the expected series, which is all that a controller may know."""

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from memg_env.agent.task import Task
from memg_env.simulator.memory import check_memory, state_bytes
from memg_env.simulator.outlook_model import OutlookModel, model_steps
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, check_count

OUTCOME_BYTES = 16  # of a step of one copy: its cost and its penalised energy


class Rollouts:
    """Copies of a plant on which a controller can try actions, with the outlook as their future.

    They follow the env's own rules, with its guards, targets and penalties. They are built from the
    task and set by the observation, so they cannot see the true future.

    ## Arguments
    - `task`: the task of the env whose observations they start from.
    - `count`: how many copies step together.
    """

    def __init__(self, task: Task, count: int) -> None:
        if not isinstance(task, Task):
            raise InputError(f"task: should be an env's `task`, not {task!r:.80}")
        check_count("count", count)
        self._task, network = task, task.network
        steps = model_steps(network)
        check_memory("count", count, state_bytes(network, steps) + OUTCOME_BYTES * steps)
        self._outlook = OutlookModel(task, count)
        self._model = self._outlook.model
        self._action_shape = count, len(network.actions)
        self._loaded = b""  # the observation that the model holds
        self._first = self._now = self._end = 0  # steps of the model

    def reset(self, observation: ArrayLike) -> int:
        """Set every copy to the state in one env's `observation`.

        Returns how many steps can be taken: those of the outlook, or to the episode's end.
        """
        values = np.asarray(observation, dtype=float)
        if values.tobytes() != self._loaded or values.ndim != 1:  # a planner asks many times
            if not np.isfinite(values).all():
                raise InputError("the observation holds NaN or infinity")
            self._loaded = b""
            self._now = self._end  # no step is left, should it be refused
            steps = self._outlook.load(self._task.decode(values))
            self._first, self._end = steps.start, steps.stop
            self._loaded = values.tobytes()
        self._model.reset()
        self._now = self._first
        return self._end - self._first

    def step(self, actions: ArrayLike) -> Floats:
        """Take a step with `actions`, [copy, action]. Returns each copy's cost, with penalties."""
        if self._now >= self._end:
            raise ResetNeeded("no step of the outlook is left; call reset(observation)")
        actions = np.asarray(actions)
        if actions.shape != self._action_shape or actions.dtype.kind not in "fiub":
            raise InputError(
                f"the actions should be numbers of shape {self._action_shape}: a row for each "
                f"copy, with an entry for each of {', '.join(self._task.action_names)}"
            )
        if not np.isfinite(actions).all():
            raise InputError("actions must be finite")
        costs = self._model.step(self._now, actions)
        self._now += 1
        return costs.copy()

    @property
    def stocks(self) -> dict[str, Floats]:
        """Each stock's present level in every copy."""
        return dict(zip(self._task.network.stocks, self._model.stocks.T.copy(), strict=True))
