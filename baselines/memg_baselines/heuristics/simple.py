"""The two controllers that ignore the plant's state: idle and random."""

import zlib

import numpy as np
from numpy.typing import ArrayLike

from memg_env import Task
from memg_env.utils.array_types import Floats


class Idle:
    """Requests nothing. The env still dispatches converters and supplies at least cost.

    `task` is that of the env to be played.
    """

    def __init__(self, task: Task) -> None:
        self._size = len(task.action_names)

    def act(self, observation: ArrayLike) -> Floats:
        """An action of zeros, whatever the `observation`."""
        return np.zeros(self._size)


class Random:
    """Draws each action uniformly from −1 to 1.

    ## Arguments
    - `task`: that of the env to be played.
    - `seed`: fixes the draws. They do not depend on earlier episodes.
    """

    def __init__(self, task: Task, seed: int = 0) -> None:
        self._size = len(task.action_names)
        self._seed = seed

    def act(self, observation: ArrayLike) -> Floats:
        """A random action. The same seed and `observation` always give the same one."""
        fingerprint = zlib.crc32(np.asarray(observation, np.float32).tobytes())
        return np.random.default_rng([self._seed, fingerprint]).uniform(-1, 1, self._size)
