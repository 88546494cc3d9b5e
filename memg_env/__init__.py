"""A fast multi-energy microgrid for Gymnasium. Importing it registers the `memg/…` envs."""

from memg_env.devices import Converter, Device, Load, Rebound, Renewable, Shift, Storage, Supply
from memg_env.envs.registration import register_envs
from memg_env.envs.single import MicrogridEnv
from memg_env.envs.vector import MicrogridVectorEnv
from memg_env.errors import InputError
from memg_env.observation import Situation
from memg_env.plant import Plant, load_plant
from memg_env.series.forecast import Forecaster
from memg_env.series.splits import Splits
from memg_env.task import Task

__all__ = [
    "Converter",
    "Device",
    "Forecaster",
    "InputError",
    "Load",
    "MicrogridEnv",
    "MicrogridVectorEnv",
    "Plant",
    "Rebound",
    "Renewable",
    "Shift",
    "Situation",
    "Splits",
    "Storage",
    "Supply",
    "Task",
    "load_plant",
]

register_envs()
