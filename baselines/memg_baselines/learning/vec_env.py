"""The batch kernel as a Stable-Baselines3 `VecEnv`."""

import time
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from memg_env import InputError, MicrogridVectorEnv
from memg_env.plant.file import Plants


class MicrogridVecEnv(VecEnv):
    """`num_envs` plants in one kernel call. It takes the env's options, and needs no `Monitor`.

    Rewards are multiplied by `reward_scale`, one number or one for each env; the logged episode
    rewards are not.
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
        seeds: Any = None if None in self._seeds else self._seeds
        names = {name for options in self._options for name in options}
        options = {name: [each.get(name) for each in self._options] for name in names}
        observations, _ = self.batch.reset(seed=seeds, options=options)
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = 0
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, _, batch_info = self.batch.step(self._actions)
        self._returns += rewards
        step_info = batch_info.get("final_info", batch_info)
        pairs = zip(step_info["cost"].tolist(), step_info["penalty_kwh"].tolist(), strict=True)
        infos: list[dict[str, Any]] = [{"cost": cost, "penalty_kwh": kwh} for cost, kwh in pairs]
        if dones[0]:
            common = {"l": self.batch.tasks[0].episode_steps, "t": time.monotonic() - self._started}
            ends = zip(infos, batch_info["final_obs"], self._returns.tolist(), strict=True)
            for info, last, total in ends:
                info["terminal_observation"] = last
                info["TimeLimit.truncated"] = False
                info["episode"] = {"r": total, **common}
            self._returns[:] = 0
        return observations, (rewards * self._reward_scale).astype(np.float32), dones, infos

    def close(self) -> None:
        self.batch.close()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.batch, attr_name) for _ in self._get_indices(indices)]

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
        return [False for _ in self._get_indices(indices)]
