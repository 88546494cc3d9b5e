"""Fixed scales for observations and rewards, measured on training episodes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium.spaces import Space
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from memg_baselines.episode import Feedback, run_batch
from memg_baselines.learning.vec_env import MicrogridVecEnv
from memg_env import MicrogridVectorEnv, Plant
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Floats, Singles

# Series with rare values far above all others, such as a market's prices.


ORDINARY_QUANTILE = 0.9  # of a series' values, which gives its ordinary size
SPIKE_FACTOR = 10.0  # times that size
FULL_WEIGHT_FACTOR = 2.0  # times that size, up to which an episode counts in full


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


class CalmedVecEnv(MicrogridVecEnv):
    """An episode's rewards shrink by the height of the spike in its first observation.

    Otherwise a few days would make up nearly all of a critic's error. The weight is fixed before
    the first action, so each episode's best actions stay the best.
    """

    def __init__(
        self, *args: Any, ordinary: Floats, action_price: float = 0.0, **options: Any
    ) -> None:
        """`ordinary` is [env, entry], from `ordinary_sizes`. Each full request lowers the reward
        by `action_price`. The rest is for `MicrogridVecEnv`.
        """
        super().__init__(*args, **options)
        self._action_price = action_price
        self._limits = FULL_WEIGHT_FACTOR * ordinary
        self._heights = np.ones(self.num_envs, np.float32)

    def reset(self) -> np.ndarray:
        self._weigh(observations := super().reset())
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._fees = self._action_price * np.abs(actions).sum(axis=1)
        super().step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = super().step_wait()
        rewards /= self._heights
        rewards -= self._fees
        if dones[0]:
            self._weigh(observations)
        return observations, rewards, dones, infos

    def _weigh(self, first: Any) -> None:
        self._heights[:] = (np.abs(first) / self._limits).max(axis=1, initial=1)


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


def measure_scales(plant: Plant, config: EnvConfig | None = None) -> Scales:
    """From random actions on training episodes without varied loads."""
    config, steps = config or EnvConfig(), plant.task().episode_steps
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
