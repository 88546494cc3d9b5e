"""Anything with Stable-Baselines3's `predict`, as a controller."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from memg_baselines.policies.adapter import adapter
from memg_baselines.policies.agent import Trained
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


# A model as a controller, with what it cannot tell of its own training.


class AsTrained(Predictor):
    """Plays a model behind copies of its wrappers, whose running statistics are frozen.

    ## Arguments
    - `task`: the task to play. A model that records another layout is refused.
    - `model`: anything with Stable-Baselines3's `predict` or with `act`, a function from an
      observation to an action, or the path of a zip. Or a dictionary with one for each hub.
    - `env`: the wrapped env that it was trained on; None is `model.get_env()`. Or a function that
      puts the same wrappers around the env that it is given, and restores their statistics. For
      hubs it may also be a dictionary of either, or their `MicrogridParallelEnv`.
    - `dead_band`: that of its env, if neither the model nor the env records it. None takes the
      recorded one, or else 0.
    - `action_levels`: likewise. None takes the recorded number, or else continuous actions.
    """

    def __init__(
        self,
        task: Task,
        model: Any,
        env: Any = None,
        *,
        dead_band: float | None = None,
        action_levels: int | None = None,
    ) -> None:
        aids = {"dead_band": dead_band, "action_levels": action_levels}
        super().__init__(
            _opened(model), task, env, {k: v for k, v in aids.items() if v is not None}
        )


def _opened(model: Any) -> Any:
    if isinstance(model, Mapping):
        return {hub: _opened(each) for hub, each in model.items()}
    if not isinstance(model, str | os.PathLike):
        return model
    from memg_baselines.policies.saved_model import load_model  # torch loads slowly

    return load_model(Path(model))
