"""A first, fixed layer that averages each outlook in blocks, so that there is less to learn."""

import re
from bisect import bisect_right
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Space

from memg_baselines.learning.normaliser import Normaliser
from memg_env import Task

BLOCK_ENDS_H = (1, 2, 4, 7, 12)  # the last block takes the rest


def blocks_of(task: Task) -> list[int]:
    """Each observation's block. Present values, and all but outlooks, have one to themselves."""
    numbers: dict[Any, int] = {}
    blocks = []
    for name in task.observation_names:
        key: Any = name
        if ahead := re.fullmatch(r"(.+)\[\+([1-9]\d*)\]", name):
            key = ahead[1], bisect_right(BLOCK_ENDS_H, int(ahead[2]) * task.step_hours + 1e-9)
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
