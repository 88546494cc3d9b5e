"""The algorithms' settings, tuned on the validation splits of the building and the market."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from stable_baselines3 import PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.noise import NormalActionNoise
from torch import nn

from memg_baselines.learning.normaliser import Normaliser, TrainingScales
from memg_baselines.learning.pooler import Pooler, blocks_of
from memg_baselines.learning.vec_env import MicrogridVecEnv
from memg_env import InputError

DEAD_BAND = 0.1
TD3_NOISE = 0.4
ROLLOUT_STEPS = 24  # of each env, between two of PPO's updates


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
    varied_share: float = 0.0  # passed on to the envs
    pooled_gain: float | None = None  # if given, outlooks are pooled and all inputs scaled by it
    hourly_discount: float = 1.0  # an episode's cost is a plain sum, but a critic may need less
    action_price: float = 0.0  # in the training reward, for each full request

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


_PPO = {"n_steps": ROLLOUT_STEPS, "batch_size": 2048, "n_epochs": 3, "gae_lambda": 0.88}
_TD3 = Recipe(
    TD3,
    300_000,
    64,
    2e-3,
    # With few updates, the targets must follow fast for a value to reach back over a day.
    {"buffer_size": 200_000, "learning_starts": 2000, "gradient_steps": 4, "tau": 0.03},
    {"net_arch": [128, 128]},
    pooled_gain=0.25,  # or the critic hardly notices its few actions among the observations
    hourly_discount=0.98,
    action_price=0.02,  # or the actor drifts to requests that do nothing, as to an empty store
)

RECIPES = {
    "ppo": Recipe(
        PPO,
        12_000_000,
        1024,
        2e-3,
        {**_PPO, "gae_lambda": 0.93},
        {"net_arch": {"pi": [128, 128, 64], "vf": [128, 64]}, "log_std_init": -0.9},
        pooled_gain=1.0,
    ),
    "sac": replace(_TD3, algorithm=SAC, options={**_TD3.options, "ent_coef": "auto_0.02"}),
    "td3": _TD3,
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


def build_model(recipe: Recipe, env: MicrogridVecEnv, scales: TrainingScales, seed: int) -> Any:
    options, task = dict(recipe.options), env.batch.tasks[0]
    if recipe.algorithm is TD3:
        size = len(task.action_names)
        options["action_noise"] = NormalActionNoise(np.zeros(size), np.full(size, TD3_NOISE))
    policy_kwargs: dict[str, Any] = {
        **recipe.network,
        "activation_fn": nn.ReLU,
        "features_extractor_class": Normaliser,
        "features_extractor_kwargs": {
            "mean": scales.mean,
            "deviation": scales.deviation,
            "clip": scales.clip,
        },
    }
    if recipe.pooled_gain is not None:
        policy_kwargs["features_extractor_class"] = Pooler
        policy_kwargs["features_extractor_kwargs"] |= {
            "blocks": blocks_of(task),
            "gain": recipe.pooled_gain,
        }
    build: Any = recipe.algorithm
    return build(
        "MlpPolicy",
        env,
        gamma=recipe.hourly_discount**task.step_hours,
        policy_kwargs=policy_kwargs,
        seed=seed,
        device="cpu",
        **options,
    )
