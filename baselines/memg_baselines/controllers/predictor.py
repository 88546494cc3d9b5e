"""Anything with Stable-Baselines3's `predict`, as a controller."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memg_baselines.trained.choosing import converter, with_trained_choice
from memg_baselines.trained.policy import scale_ratio, task_as_trained
from memg_baselines.wrapped.loading import Trained
from memg_env import Task
from memg_env.agent.actions import apply_dead_band
from memg_env.agent.other_forecast import warn_of_other_forecast
from memg_env.envs.interfaces import warn_of_other_size


class Predictor:
    """A model trained on one of our envs is checked against the task, and played as trained."""

    def __init__(
        self, model: Any, task: Task, env: Any = None, aids: Mapping[str, Any] | None = None
    ) -> None:
        """The arguments are those of `AsTrained`."""
        trained = Trained(model, env, aids or {})
        interface = trained.interface
        given = task_as_trained(interface, task) if interface else task
        task = with_trained_choice(interface, given)
        self._ratio = scale_ratio(interface, task) if interface else np.ones(1, np.float32)
        if interface:
            warn_of_other_forecast(interface, task)
            warn_of_other_size(interface, task)
        self.interface = interface
        steps = interface.get("episode_steps", task.episode_steps)
        self._retiming = converter(steps, self._ratio, given, task)
        self._dead_band = trained.aids.get("dead_band", 0.0)
        levels = trained.aids.get("action_levels")
        self._grid = task.action_grid(levels) if levels else None
        self._agent = trained.on(task)

    def reset(self) -> None:
        """Clear what the model and its wrappers recall of an episode. Call it before each one."""
        self._agent.reset()

    def act(self, observation: np.ndarray) -> Any:
        """The model's action for one `observation`, as the env gives it without wrappers."""
        observation = self._retiming(observation) if self._retiming else observation * self._ratio
        action = self._agent.act(observation)
        if self._grid is not None:
            return self._grid.actions(action)
        return apply_dead_band(np.asarray(action), self._dead_band) if self._dead_band else action
