"""Fixed scales for observations and rewards, measured on training episodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from memg_baselines.learning.spikes import ordinary_sizes
from memg_env import MicrogridVectorEnv, Plant
from memg_env.envs.observation_choice import Observe

CLIP = 10.0
MIN_DEVIATION = 0.1  # of an observation's own scale, so that a near-constant entry stays small
STEPS = 20_000


class Scales(NamedTuple):
    mean: list[float]
    deviation: list[float]
    reward: float  # multiplies the saving over idle
    ordinary: list[float]  # for each entry, its usual size if it has spikes; else infinity

    @property
    def clip(self) -> float:
        """Wide enough for spikes, which reach about 1: on their days a store earns most."""
        return max(CLIP, 2 / min(self.ordinary))


def measure_scales(
    plant: Plant, control: str | Sequence[str] | None = None, observe: Observe | None = None
) -> Scales:
    steps = plant.task().episode_steps
    count = max(STEPS // steps, 8)
    envs = MicrogridVectorEnv(
        plant, count, control=control, observe=observe, reward="cost" if control else "saving"
    )
    envs.action_space.seed(0)
    first, _ = envs.reset(seed=0)
    results = [envs.step(envs.action_space.sample())[:2] for _ in range(steps - 1)]
    observations = np.concatenate([first, *(observation for observation, _ in results)])
    # A quantile, since rare penalties and price spikes would dominate a standard deviation.
    sizes = np.abs([reward for _, reward in results])
    typical = float(np.quantile(sizes[sizes > 0], 0.7)) if sizes.any() else 1.0
    ordinary = ordinary_sizes(observations, envs.task.observation_names)
    mean = observations.clip(-ordinary, ordinary).mean(axis=0, dtype=float)
    deviation = np.maximum(observations.std(axis=0, dtype=float), MIN_DEVIATION)
    deviation = np.minimum(deviation, ordinary)
    return Scales(mean.tolist(), deviation.tolist(), 0.3 / typical, ordinary.tolist())


class Normaliser(BaseFeaturesExtractor):
    """Part of the network, so that a saved model needs no second file.

    Users' model.zip files name this class and its module, so neither may move.
    """

    mean: torch.Tensor
    deviation: torch.Tensor
    clip = CLIP  # of a model that was pickled whole, before it had its own

    def __init__(
        self,
        space: Space[np.ndarray],
        mean: list[float],
        deviation: list[float],
        clip: float = CLIP,
    ) -> None:
        super().__init__(space, len(mean))
        self.clip = clip
        self.register_buffer("mean", torch.tensor(mean))
        self.register_buffer("deviation", torch.tensor(deviation))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return ((observations - self.mean) / self.deviation).clamp(-self.clip, self.clip)
