"""Fixed scales for observations and rewards, measured on training episodes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from memg_baselines.episode import Feedback, run_batch
from memg_env import MicrogridVectorEnv, Plant
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Floats, Singles

CLIP = 10.0
MIN_DEVIATION = 0.1  # of an observation's own scale, so that a near-constant entry stays small
STEPS = 20_000  # that are played to measure the scales
ORDINARY_QUANTILE = 0.9  # of a series' values, which gives its ordinary size
SPIKE_FACTOR = 10.0  # times that size


class Normaliser(BaseFeaturesExtractor):
    """Standardises observations inside the network, so that a saved model needs no second file.

    Users' model.zip files name this class and its module, so neither may move.
    """

    mean: torch.Tensor
    deviation: torch.Tensor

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


class TrainingScales(NamedTuple):
    mean: list[float]
    deviation: list[float]
    reward: float  # multiplies the saving over idle
    ordinary: list[float]  # for each entry, its ordinary size if it has spikes; else infinity

    @property
    def clip(self) -> float:
        """Wide enough for spikes, which reach about 1: on their days a store earns most."""
        return max(CLIP, 2 / min(self.ordinary))


def measure_scales(plant: Plant, config: EnvConfig | None = None) -> TrainingScales:
    """From random actions on training episodes without varied loads."""
    config = config or EnvConfig()
    steps = plant.task().episode_steps
    config = config.replace(reward="cost" if config.control else "saving", varied_share=0.0)
    envs = MicrogridVectorEnv(plant, max(STEPS // steps, 8), **config.fields)
    envs.action_space.seed(0)
    at_random = Feedback(lambda observations: envs.action_space.sample())
    trajectory = run_batch(envs, at_random, seed=0, steps=steps - 1, keep_observations=True)
    observations = np.concatenate(trajectory.observations)
    # A quantile, since rare penalties and price spikes would dominate a standard deviation.
    sizes = np.abs(trajectory.rewards)
    typical = float(np.quantile(sizes[sizes > 0], 0.7)) if sizes.any() else 1.0
    ordinary = ordinary_sizes(observations, envs.task.observation_names)
    mean = observations.clip(-ordinary, ordinary).mean(axis=0, dtype=float)
    deviation = np.maximum(observations.std(axis=0, dtype=float), MIN_DEVIATION)
    deviation = np.minimum(deviation, ordinary)
    return TrainingScales(mean.tolist(), deviation.tolist(), 0.3 / typical, ordinary.tolist())


def joint_scales(scales: Sequence[TrainingScales]) -> TrainingScales:
    """The mean and deviation of all plants' observations together."""
    if len(scales) == 1:
        return scales[0]
    means, deviations, _, ordinary = map(np.array, zip(*scales, strict=True))
    deviation = np.sqrt((deviations**2).mean(axis=0) + means.var(axis=0))
    return TrainingScales(
        means.mean(axis=0).tolist(), deviation.tolist(), 1.0, ordinary.min(axis=0).tolist()
    )


def ordinary_sizes(observations: Singles, names: Sequence[str]) -> Floats:
    """For each entry, its series' ordinary size if spikes dwarf that, and otherwise infinity.

    The env divides a series by its 99th percentile, so there spikes would hide all other values.
    """
    sizes: dict[str, float] = {}
    series = [name.rpartition("[+")[0] for name in names]
    for name, values in zip(series, np.abs(observations.T), strict=True):
        if name and name not in sizes and values.any():  # its nearest entry speaks for all
            size = float(np.quantile(values[values > 0], ORDINARY_QUANTILE))
            sizes[name] = size if SPIKE_FACTOR * size < min(values.max(), 1) else np.inf
    return np.array([sizes.get(name, np.inf) for name in series])
