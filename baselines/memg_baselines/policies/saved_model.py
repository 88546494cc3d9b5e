"""Opening a Stable-Baselines3 zip. It holds pickles, so this runs whatever code is in it."""

import zipfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from memg_env import InputError
from memg_env.utils.extras import require

require("rl")

from stable_baselines3 import DQN, PPO, SAC, TD3  # noqa: E402
from stable_baselines3.common.base_class import BaseAlgorithm  # noqa: E402
from stable_baselines3.common.save_util import load_from_zip_file  # noqa: E402

ALGORITHMS: tuple[type[BaseAlgorithm], ...] = (PPO, SAC, TD3, DQN)  # these also open A2C and DDPG
CONTRIBUTED = ("RecurrentPPO", "TQC", "QRDQN", "CrossQ")  # of sb3-contrib
# Playing needs none of these, and schedules are what fails to unpickle under other versions.
PLACEHOLDERS = {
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
    algorithms = (*_contributed(path), *ALGORITHMS)
    data, _, _ = load_from_zip_file(path, custom_objects=PLACEHOLDERS, device="cpu")
    policy_class = (data or {}).get("policy_class", object)
    for algorithm in algorithms:
        aliases = algorithm.policy_aliases
        if issubclass(policy_class, aliases.get("MlpPolicy") or aliases["MlpLstmPolicy"]):
            # A2C's optimiser is named in its policy's options.
            return algorithm.load(path, device="cpu", custom_objects=PLACEHOLDERS)
    raise InputError(
        f"{path} holds no model of PPO, A2C, SAC, TD3, DDPG, DQN, {', '.join(CONTRIBUTED)}; "
        "load it yourself, and give the model"
    )


def _contributed(path: Path) -> list[type[BaseAlgorithm]]:
    """They come first, since RecurrentPPO's policy would pass for PPO's."""
    with zipfile.ZipFile(path) as archive:
        if "data" not in archive.namelist() or b"sb3_contrib" not in archive.read("data"):
            return []
    if find_spec("sb3_contrib") is None:
        raise InputError(f"{path} needs sb3-contrib: pip install sb3-contrib")
    return [getattr(import_module("sb3_contrib"), name) for name in CONTRIBUTED]
