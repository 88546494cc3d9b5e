"""Modules' paths in release 0.1. Pickles, such as a `model.zip`, name their classes by them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "memg_baselines.labels": "memg_baselines.schedules.labels",
    "memg_baselines.learning.saved_model": "memg_baselines.wrapped.saved_model",
    "memg_baselines.oracle": "memg_baselines.schedules.oracle",
    "memg_baselines.p_efficient": "memg_baselines.uncertainty.p_efficient",
    "memg_baselines.policy": "memg_baselines.trained.policy",
    "memg_baselines.two_level": "memg_baselines.schedules.two_level",
    "memg_env.actions": "memg_env.agent.actions",
    "memg_env.array_types": "memg_env.utils.array_types",
    "memg_env.errors": "memg_env.utils.errors",
    "memg_env.extras": "memg_env.utils.extras",
    "memg_env.fields": "memg_env.parameters.field_types",
    "memg_env.files": "memg_env.utils.files",
    "memg_env.ledger": "memg_env.model.ledger",
    "memg_env.limits": "memg_env.utils.limits",
    "memg_env.observation": "memg_env.agent.observation",
    "memg_env.simulator.library": "memg_env.simulator.split_arrays",
    "memg_env.simulator.workspace": "memg_env.simulator.slots",
    "memg_env.simulator.worth": "memg_env.simulator.typical_prices",
    "memg_env.task": "memg_env.agent.task",
    "memg_env.values": "memg_env.parameters.lookup_tables",
    "memg_experiments.dataset": "memg_experiments.learning.dataset",
    "memg_experiments.history": "memg_env.series.daily_profiles",
    "memg_experiments.inspection": "memg_experiments.sites.plant_check",
    "memg_experiments.output": "memg_experiments.utils.output",
    "memg_experiments.progress": "memg_experiments.utils.progress",
    "memg_experiments.solving": "memg_experiments.studies.schedule_report",
    "memg_experiments.speed": "memg_experiments.studies.speed",
    "memg_experiments.starter": "memg_experiments.sites.starter",
    "memg_experiments.training": "memg_experiments.learning.training",
    "memg_experiments.training_folder": "memg_experiments.learning.training_folder",
    "memg_experiments.user_code": "memg_experiments.controller_code.user_code",
}


class MovedModules(MetaPathFinder, Loader):
    """Gives the one module under both names, so that its classes stay the same objects."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def keep_earlier_paths() -> None:
    sys.meta_path.append(MovedModules())
