"""A fast multi-energy microgrid for Gymnasium. Importing it registers the `memg/…` envs."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from memg_env.utils.collector import no_collection

with no_collection():
    from memg_env.agent.observation import Situation
    from memg_env.agent.task import Task
    from memg_env.data.splits import Splits
    from memg_env.devices import (
        PV,
        Block,
        Converter,
        DemandCharge,
        Device,
        Elasticity,
        Emissions,
        EnergyCharge,
        FixedCharge,
        Interruptible,
        Link,
        Load,
        Multimode,
        Outages,
        PriceLevels,
        Rebound,
        Reducible,
        Renewable,
        Reserve,
        SharedLimit,
        Shift,
        Stations,
        Storage,
        Supply,
        TariffShift,
        Transfer,
        Wear,
        Wind,
        Zone,
    )
    from memg_env.envs.registration import register_envs
    from memg_env.envs.rollouts import Rollouts
    from memg_env.envs.single import MicrogridEnv
    from memg_env.envs.vector import MicrogridVectorEnv
    from memg_env.forecasts.own import Forecaster
    from memg_env.plant import Plant, load_plant
    from memg_env.plant.feeder import Feeder
    from memg_env.plant.hubs import Hub, Trading
    from memg_env.scenarios.generator import DayGenerator
    from memg_env.utils.errors import InputError

__all__ = [
    "PV",
    "Block",
    "Converter",
    "DayGenerator",
    "DemandCharge",
    "Device",
    "Elasticity",
    "Emissions",
    "EnergyCharge",
    "Feeder",
    "FixedCharge",
    "Forecaster",
    "Hub",
    "InputError",
    "Interruptible",
    "Link",
    "Load",
    "MicrogridEnv",
    "MicrogridVectorEnv",
    "Multimode",
    "Outages",
    "Plant",
    "PriceLevels",
    "Rebound",
    "Reducible",
    "Renewable",
    "Reserve",
    "Rollouts",
    "SharedLimit",
    "Shift",
    "Situation",
    "Splits",
    "Stations",
    "Storage",
    "Supply",
    "Take",
    "TariffShift",
    "Task",
    "Trading",
    "Transfer",
    "Wear",
    "Wind",
    "Zone",
    "import_series",
    "load_plant",
]

if TYPE_CHECKING:
    from memg_env.importer.importer import import_series
    from memg_env.importer.take import Take
else:
    _ON_FIRST_USE = {
        "import_series": "memg_env.importer.importer",
        "Take": "memg_env.importer.take",
    }

    def __getattr__(name: str) -> Any:
        if name not in _ON_FIRST_USE:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(_ON_FIRST_USE[name]), name)

    def __dir__() -> list[str]:
        return [*globals(), *_ON_FIRST_USE]


register_envs()
