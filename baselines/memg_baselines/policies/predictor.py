"""Anything with Stable-Baselines3's `predict`, as a controller."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from memg_baselines.policies.adapter import adapter
from memg_baselines.policies.agent import Agent, recorded_spec
from memg_baselines.policies.team import Team, recorded_team_spec
from memg_env import InputError, Task
from memg_env.agent.actions import apply_dead_band
from memg_env.agent.policy_spec import PolicySpec


class Predictor:
    """A model trained on one of our envs is checked against the task, and played as trained."""

    def __init__(
        self, model: Any, task: Task, env: Any = None, options: Mapping[str, Any] | None = None
    ) -> None:
        """The arguments are those of `AsTrained`, whose given keywords are the `options`."""
        spec = _training_spec(model, env, options or {}, task)
        self.interface = spec.interface
        self._adapter = adapter(spec, task)
        self._adapter.warn()
        task = self._adapter.task
        self._dead_band = spec.dead_band
        self._grid = spec.action_grid(task.network)
        self._agent = (Team if isinstance(model, Mapping) else Agent)(model, spec, env, task)

    def reset(self) -> None:
        """Clear what the model and its wrappers recall of an episode. Call it before each one."""
        self._agent.reset()

    def act(self, observation: np.ndarray) -> Any:
        """The model's action for one `observation`, as the env gives it without wrappers."""
        action = self._agent.act(self._adapter(observation))
        if self._grid is not None:
            action = self._grid.actions(action)
        elif self._dead_band:
            action = apply_dead_band(np.asarray(action), self._dead_band)
        return self._adapter.actions(action)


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
        options = {"dead_band": dead_band, "action_levels": action_levels}
        given = {name: value for name, value in options.items() if value is not None}
        super().__init__(_loaded(model), task, env, given)


def _loaded(model: Any) -> Any:
    if isinstance(model, Mapping):
        return {hub: _loaded(each) for hub, each in model.items()}
    if not isinstance(model, str | os.PathLike):
        return model
    from memg_baselines.policies.saved_model import load_model  # torch loads slowly

    return load_model(Path(model))


def _training_spec(model: Any, env: Any, options: Mapping[str, Any], task: Task) -> PolicySpec:
    """That of the env on which it was trained; or the task's, if nothing records that."""
    is_team = isinstance(model, Mapping)
    recorded = recorded_team_spec(model, env) if is_team else recorded_spec(model, env)
    if recorded and recorded.agent:
        raise InputError(
            f"it drives only the hub {recorded.agent}; give one for each hub, as in "
            '{"team": {"north": first, "south": second}}'
        )
    if not 0 <= options.get("dead_band", 0) < 1:
        raise InputError(f"dead_band: should be from 0 to below 1, not {options['dead_band']!r}")
    for name, value in options.items():
        if recorded and getattr(recorded, name) != value:
            trained = getattr(recorded, name)
            raise InputError(f"{name}: it was trained with {trained}, not {value}")
    models = model.values() if is_team else [model]
    if not recorded and not options and any(hasattr(each, "get_env") for each in models):
        raise InputError(
            "a wrapper such as RescaleAction replaced its action space, and with it the record "
            "of its env; give AsTrained(task, model, env=…) the wrapped env, or a function "
            "that wraps one and the env's dead_band, which may be 0"
        )
    has_levels = "action_levels" in options
    return recorded or PolicySpec.read(task.interface).replace(**options, has_off_levels=has_levels)
