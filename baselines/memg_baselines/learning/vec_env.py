"""The batch kernel as a Stable-Baselines3 `VecEnv`."""

import time
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from memg_env import InputError, MicrogridVectorEnv
from memg_env.plant.file import Plants
from memg_env.utils.array_types import Floats

TRUNCATED = "TimeLimit.truncated"
INFO_KEYS = ("cost", "penalty_kwh", "episode_index", "sampled")
# An env's own attribute, and the batch's name for it.
BATCH_NAMES = {
    "observation_space": "single_observation_space",
    "action_space": "single_action_space",
}
FULL_WEIGHT_FACTOR = 2.0  # times a series' ordinary size, up to which an episode counts in full


class MicrogridVecEnv(VecEnv):
    """A batch of plants as a Stable-Baselines3 `VecEnv`, stepped in one call of the kernel.

    It acts as a `DummyVecEnv` of envs in a `Monitor`, but has no `set_attr` or `env_method`.

    ## Arguments
    - `plant`: a `Plant`, a name or a path; or a list or family of plants with one structure.
    - `num_envs`: how many envs step together.
    - `reward_scale`: a factor on the rewards, as one number or one for each env. The episode
      rewards that are logged or evaluated are not scaled.
    - `options`: any others of `MicrogridVectorEnv`, but for `autoreset_mode`.
    """

    def __init__(
        self, plant: Plants, num_envs: int = 256, *, reward_scale: ArrayLike = 1.0, **options: Any
    ) -> None:
        self.batch = MicrogridVectorEnv(plant, num_envs, autoreset_mode="SameStep", **options)
        self._reward_scale = np.asarray(reward_scale, float)
        if self._reward_scale.shape not in ((), (num_envs,)):
            raise InputError(f"reward_scale: give one, or one for each of the {num_envs} envs")
        self._returns = np.zeros(num_envs)
        self._actions = np.empty(0)
        self._started = time.monotonic()
        super().__init__(
            num_envs, self.batch.single_observation_space, self.batch.single_action_space
        )

    def reset(self) -> np.ndarray:
        """Begin an episode in every env, and return the observations as [env, entry].

        Seeds and options come from `seed()` and `set_options()`, as in any `VecEnv`.
        """
        names = {name for options in self._options for name in options}
        options = {name: [each.get(name) for each in self._options] for name in names}
        observations, batch_info = self.batch.reset(seed=list(self._seeds), options=options)
        self.reset_infos = _reset_infos(batch_info)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        steps = self.batch.tasks[0].episode_steps  # the next episode may have another length
        observations, rewards, dones, _, batch_info = self.batch.step(self._actions)
        self._returns += rewards
        infos = _by_env(batch_info.get("final_info", batch_info))
        if dones[0]:
            self.reset_infos = _reset_infos(batch_info)
            common = {"l": steps, "t": time.monotonic() - self._started}
            ends = zip(infos, batch_info["final_obs"], self._returns.tolist(), strict=True)
            for info, last, total in ends:
                info["terminal_observation"] = last
                info["episode"] = {"r": total, **common}
            self._returns[:] = 0
        return observations, (rewards * self._reward_scale).astype(np.float32), dones, infos

    def close(self) -> None:
        self.batch.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name in ("plant", "task"):
            return [getattr(self.batch, f"{attr_name}s")[i] for i in self._get_indices(indices)]
        value = getattr(self.batch, BATCH_NAMES.get(attr_name, attr_name))
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("the envs of a batch have no attributes of their own")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise NotImplementedError("the envs of a batch have no methods of their own")

    def env_is_wrapped(
        self,
        wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]],
        indices: VecEnvIndices = None,
    ) -> list[bool]:
        return [issubclass(Monitor, wrapper_class) for _ in self._get_indices(indices)]


class SpikeScaledVecEnv(MicrogridVecEnv):
    """Divides an episode's rewards by the height of the price spike in its first observation.

    Otherwise a few days would make up nearly all of a critic's error. The weight is fixed before
    the first action, so each episode's best actions stay the best.
    """

    def __init__(
        self, *args: Any, ordinary: Floats, action_price: float = 0.0, **options: Any
    ) -> None:
        """`ordinary` is [env, entry], from `ordinary_sizes`; the rest is for `MicrogridVecEnv`.

        Each full request lowers the reward by `action_price`.
        """
        super().__init__(*args, **options)
        self._action_price = action_price
        self._limits = FULL_WEIGHT_FACTOR * ordinary
        self._heights = np.ones(self.num_envs, np.float32)

    def reset(self) -> np.ndarray:
        observations = super().reset()
        self._measure_spikes(observations)
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._fees = self._action_price * np.abs(actions).sum(axis=1)
        super().step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = super().step_wait()
        rewards /= self._heights
        rewards -= self._fees
        if dones[0]:
            self._measure_spikes(observations)
        return observations, rewards, dones, infos

    def _measure_spikes(self, first: Any) -> None:
        self._heights[:] = (np.abs(first) / self._limits).max(axis=1, initial=1)


def _reset_infos(batch_info: dict[str, Any]) -> list[dict[str, Any]]:
    infos = _by_env(batch_info)
    for info in infos:
        del info[TRUNCATED]
    return infos


def _by_env(batch_info: dict[str, Any]) -> list[dict[str, Any]]:
    """Without Gymnasium's masks, and what it keeps of the last episode."""
    columns = (batch_info[name].tolist() for name in INFO_KEYS)
    infos: list[dict[str, Any]] = [  # written out, which is quickest
        {"cost": cost, "penalty_kwh": kwh, "episode_index": k, "sampled": sampled, TRUNCATED: False}
        for cost, kwh, k, sampled in zip(*columns, strict=True)
    ]
    others = (n for n in batch_info if n not in (*INFO_KEYS, "final_obs", "final_info"))
    for name in (name for name in others if f"_{name}" in batch_info):
        for info, value in zip(infos, batch_info[name].tolist(), strict=True):
            info[name] = value
    return infos
