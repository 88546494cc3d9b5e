"""A first, fixed layer that averages each outlook in blocks, so that there is less to learn."""

import re
from bisect import bisect_right
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space

from memg_baselines.learning.normaliser import Normaliser
from memg_env import Task
from memg_env.simulator.config import Observe

OUTLOOK_BLOCK_HOURS = (1, 1, 2, 3, 5, 12)
# The same blocks as the env's `observe`, for a recipe that pools in the env and not in the network.
POOLED: Observe = {"outlook_hours": list(OUTLOOK_BLOCK_HOURS)}


def blocks_of(task: Task) -> list[int]:
    """Each observation's block. Present values, and all but outlooks, have one to themselves."""
    ends_hours = list(accumulate(OUTLOOK_BLOCK_HOURS))
    numbers: dict[Any, int] = {}
    blocks = []
    for name in task.observation_names:
        key: Any = name
        if ahead := re.fullmatch(r"(.+)\[\+([1-9]\d*)\]", name):
            key = ahead[1], bisect_right(ends_hours, int(ahead[2]) * task.step_hours + 1e-9)
        blocks.append(numbers.setdefault(key, len(numbers)))
    return blocks


class Pooler(Normaliser):
    """Inside the network, so that a model still takes the env's whole observation.

    Users' model.zip files name this class and its module, so neither may move.
    """

    weights: torch.Tensor  # [observation, block]

    def __init__(
        self, space: Space[np.ndarray], blocks: list[int], gain: float, **scales: Any
    ) -> None:
        """`gain` multiplies each block's mean, and `scales` are the arguments of `Normaliser`."""
        super().__init__(space, **scales)
        members = torch.nn.functional.one_hot(torch.tensor(blocks)).float()
        self.register_buffer("weights", gain * members / members.sum(dim=0))
        self._features_dim = members.shape[1]

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return super().forward(observations) @ self.weights
