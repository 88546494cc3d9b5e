"""The two controllers that do not think."""

import zlib

import numpy as np
from numpy.typing import ArrayLike

from memg_env import Task
from memg_env.array_types import Floats


class Idle:
    """Requests nothing. The env still dispatches converters and supplies at least cost."""

    def __init__(self, task: Task) -> None:
        self._size = len(task.action_names)

    def act(self, observation: ArrayLike) -> Floats:
        return np.zeros(self._size)


class Random:
    """Uniform actions. They depend on the seed and the episode, not on earlier episodes."""

    def __init__(self, task: Task, seed: int = 0) -> None:
        self._size = len(task.action_names)
        self._seed = seed

    def act(self, observation: ArrayLike) -> Floats:
        fingerprint = zlib.crc32(np.asarray(observation, np.float32).tobytes())
        return np.random.default_rng([self._seed, fingerprint]).uniform(-1, 1, self._size)
