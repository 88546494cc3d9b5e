"""A model as a controller, with what it cannot tell of its own training."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from memg_baselines.controllers.predictor import Predictor
from memg_env import Task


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
    from memg_baselines.wrapped.saved_model import load_model  # torch loads slowly

    return load_model(Path(model))
