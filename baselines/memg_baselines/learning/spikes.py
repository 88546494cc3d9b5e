"""Series with rare values far above all others, such as a market's prices."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from memg_baselines.learning.vec_env import MicrogridVecEnv
from memg_env.utils.array_types import Floats, Singles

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
