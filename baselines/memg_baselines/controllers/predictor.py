"""Anything with Stable-Baselines3's `predict`, as a controller."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memg_baselines.trained.adapter import adapter
from memg_baselines.wrapped.loading import Trained
from memg_env import Task
from memg_env.agent.actions import apply_dead_band


class Predictor:
    """A model trained on one of our envs is checked against the task, and played as trained."""

    def __init__(
        self, model: Any, task: Task, env: Any = None, aids: Mapping[str, Any] | None = None
    ) -> None:
        """The arguments are those of `AsTrained`."""
        trained = Trained(model, env, aids or {}, task)
        spec = trained.spec
        self.interface = spec.interface
        self._adapter = adapter(spec, task)
        self._adapter.warn()
        task = self._adapter.task
        self._dead_band = spec.dead_band
        self._grid = task.action_grid(spec.action_levels) if spec.action_levels else None
        self._agent = trained.on(task)

    def reset(self) -> None:
        """Clear what the model and its wrappers recall of an episode. Call it before each one."""
        self._agent.reset()

    def act(self, observation: np.ndarray) -> Any:
        """The model's action for one `observation`, as the env gives it without wrappers."""
        action = self._agent.act(self._adapter(observation))
        if self._grid is not None:
            return self._grid.actions(action)
        return apply_dead_band(np.asarray(action), self._dead_band) if self._dead_band else action
