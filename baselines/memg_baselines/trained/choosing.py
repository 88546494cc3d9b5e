"""Showing whole observations to a policy that was trained on a choice of them."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.trained.retiming import Retiming
from memg_env import InputError, Task
from memg_env.envs.chosen_task import ChosenTask, chosen_task
from memg_env.utils.array_types import Singles

Conversion = Callable[[ArrayLike], Singles]


def with_trained_choice(interface: Mapping[str, Any], task: Task) -> Task:
    """The task with the interface's `observe`, unless it has a choice of its own."""
    if "observe" not in interface or isinstance(task, ChosenTask):
        return task
    return chosen_task(task, json.loads(interface["observe"])) or task


def converter(trained_steps: int, ratio: Singles, given: Task, seen: Task) -> Conversion | None:
    """From observations of `given` to the policy's, which are `seen`'s times `ratio`.

    None if the ratio is all that differs.
    """
    is_retimed = trained_steps != given.episode_steps
    if not isinstance(seen, ChosenTask):
        return Retiming(trained_steps, ratio, given) if is_retimed else None
    if seen is not given:
        return _Choosing(trained_steps, ratio, seen)
    if is_retimed:
        raise InputError(
            f"the policy is for episodes of {trained_steps} steps; on others it needs the whole "
            "observation, so make the env without `observe`"
        )
    return None


class _Choosing:
    def __init__(self, trained_steps: int, ratio: Singles, task: ChosenTask) -> None:
        self._trained_steps, self._ratio, self._choice = trained_steps, ratio, task.choice
        unscaled = np.ones(len(task.whole.observation_names), np.float32)
        self._retiming = converter(trained_steps, unscaled, task.whole, task.whole)

    def __call__(self, observation: ArrayLike) -> Singles:
        whole = self._retiming(observation) if self._retiming else observation
        return self._choice.of(whole, self._trained_steps) * self._ratio
