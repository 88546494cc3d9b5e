"""Opening a Stable-Baselines3 zip. It holds pickles, so this runs whatever code is in it."""

import zipfile
from pathlib import Path

from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.save_util import load_from_zip_file

from memg_env import InputError

ALGORITHMS: tuple[type[BaseAlgorithm], ...] = (PPO, SAC, TD3, DQN)  # these also open A2C and DDPG
# Playing needs none of these, and schedules are what fails to unpickle under other versions.
STAND_INS = {
    "buffer_size": 1,
    "learning_rate": 0.0,
    "clip_range": 0.2,
    "clip_range_vf": None,
    "lr_schedule": None,
    "exploration_schedule": None,
}


def load_model(path: Path) -> BaseAlgorithm:
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a zip file")
    data, _, _ = load_from_zip_file(path, custom_objects=STAND_INS, device="cpu")
    policy_class = (data or {}).get("policy_class", object)
    for algorithm in ALGORITHMS:
        if issubclass(policy_class, algorithm.policy_aliases["MlpPolicy"]):
            # A2C's optimiser is named in its policy's options.
            return algorithm.load(path, device="cpu", custom_objects=STAND_INS)
    raise InputError(f"{path} holds no model of PPO, A2C, SAC, TD3, DDPG or DQN")
