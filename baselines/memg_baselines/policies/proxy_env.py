"""The env that a model's wrappers wrap while it is scored. It only passes messages.

Wrappers call their env, while a controller is itself called. So the wrappers run in a thread, and
take turns with the caller through the proxy's two queues.
"""

import math
from queue import SimpleQueue
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector.utils import batch_space

from memg_env import Task


class EpisodeOver(BaseException):
    """It unwinds the wrappers, which wait in a step that will not be answered."""


class UnknownInfo(dict[str, Any]):
    """A controller is told no cost, so whatever is made of one shows as NaN."""

    def __missing__(self, key: str) -> float:
        return math.nan

    def get(self, key: str, default: Any = None) -> Any:
        return self[key]

    def copy(self) -> "UnknownInfo":
        return UnknownInfo(self)


class ProxyEnv(gymnasium.Env[Any, Any]):
    """It hands each action out, and waits to be handed the next observation, or None."""

    def __init__(
        self, observation_space: Space[Any], action_space: Space[Any], task: Task | None
    ) -> None:
        self.observation_space, self.action_space, self.task = observation_space, action_space, task
        self.observations: SimpleQueue[Any] = SimpleQueue()
        self.actions: SimpleQueue[Any] = SimpleQueue()
        self.first = np.zeros(observation_space.shape or (), np.float32)

    def reset(self, **_: Any) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=0)  # for wrappers that draw numbers
        return self.first.copy(), UnknownInfo()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.actions.put(action)
        if (observation := self.observations.get()) is None:
            raise EpisodeOver
        return observation, math.nan, False, False, UnknownInfo()


class RepeatedBatch:
    """One env as a batch of equal rows, for wrappers whose state has a row for each env."""

    def __init__(self, env: Any, num_envs: int, is_gymnasium: bool) -> None:
        """Without `is_gymnasium`, it follows Stable-Baselines3's conventions."""
        self._env, self.num_envs, self._is_gymnasium = env, num_envs, is_gymnasium
        self.metadata = {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
        self._actions: Any = None
        for name in ("observation_space", "action_space"):
            space = getattr(env, name)
            setattr(self, f"single_{name}", space)
            setattr(self, name, batch_space(space, num_envs) if is_gymnasium else space)

    @property
    def unwrapped(self) -> Any:
        return self._env.unwrapped

    def reset(self, **_: Any) -> Any:
        observations = repeated(self._env.reset()[0], self.num_envs)
        return (observations, UnknownInfo()) if self._is_gymnasium else observations

    def step(self, actions: Any) -> Any:
        observation, reward, _, _, info = self._env.step(actions[0])
        rows = repeated(observation, self.num_envs), np.full(self.num_envs, reward)
        never = np.zeros(self.num_envs, bool)
        if self._is_gymnasium:
            return *rows, never, never, info
        return *rows, never, [info] * self.num_envs

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        return self.step(self._actions)


def repeated(value: Any, count: int) -> Any:
    if isinstance(value, dict):
        return {key: repeated(each, count) for key, each in value.items()}
    return np.repeat(np.asarray(value)[None], count, axis=0)


def first_row(batch: Any) -> Any:
    if isinstance(batch, dict):
        return {key: first_row(each) for key, each in batch.items()}
    return batch[0]
