"""The algorithms' settings, tuned on the building's validation split."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from torch import nn

from memg_baselines.learning.normaliser import Normaliser, Scales
from memg_baselines.learning.vec_env import MicrogridVecEnv
from memg_env import InputError

DEAD_BAND = 0.1


@dataclass(frozen=True)
class Recipe:
    algorithm: type[BaseAlgorithm]
    steps: int  # of reinforcement learning
    envs: int
    learning_rate: float  # at the start; it falls to 0
    options: Mapping[str, Any]
    network: Mapping[str, Any]
    labels: int = 0  # expert decisions to imitate first
    only_sampled: bool = False  # a network that fits closely learns measured days by heart
    varied_share: float = 0.0  # the envs' option

    def least_envs(self, plants: int) -> int:
        """The fewest that `with_fewer_envs` can leave, if each plant is to have one."""
        if plants > self.envs:
            raise InputError(f"plant: this algo runs {self.envs} envs, too few for {plants} plants")
        return next(n for n in range(plants, self.envs + 1) if self.envs % n == 0)

    def with_fewer_envs(self, most: int) -> "Recipe":
        """As many samples for each update, from fewer envs that run further."""
        envs = max(n for n in range(1, self.envs + 1) if self.envs % n == 0 and n <= most)
        name = "n_steps" if "n_steps" in self.options else "train_freq"
        steps = self.options.get(name, 1) * self.envs // envs
        return replace(self, envs=envs, options={**self.options, name: steps})


_PPO = {"n_steps": 24, "batch_size": 2048, "n_epochs": 3, "gae_lambda": 0.88}
_OFF_POLICY = {"buffer_size": 200_000, "learning_starts": 2000, "gradient_steps": 4}

RECIPES = {
    "ppo": Recipe(
        PPO,
        12_000_000,
        1024,
        7e-4,
        {**_PPO, "gae_lambda": 0.93},
        {"net_arch": {"pi": [128, 128, 64], "vf": [128, 64]}, "log_std_init": -0.9},
    ),
    "sac": Recipe(
        SAC, 300_000, 64, 1e-3, {**_OFF_POLICY, "ent_coef": "auto_0.02"}, {"net_arch": [128, 128]}
    ),
    "td3": Recipe(TD3, 300_000, 64, 1e-3, _OFF_POLICY, {"net_arch": [128, 128]}),
    "imitation": Recipe(
        PPO,
        2_500_000,
        512,
        1e-4,
        _PPO,
        {"net_arch": {"pi": [128, 128, 128], "vf": [128, 64]}, "log_std_init": -2.0},
        labels=160_000,
        only_sampled=True,
    ),
}


def build_model(recipe: Recipe, env: MicrogridVecEnv, scales: Scales, seed: int) -> Any:
    options = dict(recipe.options)
    if recipe.algorithm is TD3:
        size = len(env.batch.tasks[0].action_names)
        options["action_noise"] = NormalActionNoise(np.zeros(size), np.full(size, 0.2))
    network = {
        **recipe.network,
        "activation_fn": nn.ReLU,
        "features_extractor_class": Normaliser,
        "features_extractor_kwargs": {
            "mean": scales.mean,
            "deviation": scales.deviation,
            "clip": scales.clip,
        },
    }
    build: Any = recipe.algorithm
    # The episode's cost is a plain sum, so nothing is discounted.
    return build(
        "MlpPolicy",
        env,
        gamma=1.0,
        policy_kwargs=network,
        seed=seed,
        device="cpu",
        **options,
    )
