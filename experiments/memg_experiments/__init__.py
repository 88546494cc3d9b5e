"""Benchmarks and studies, and the `memg` command that runs them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from memg_experiments.contest.compete import compete
    from memg_experiments.contest.verify import verify
    from memg_experiments.learning.dataset import write_dataset
    from memg_experiments.learning.training import train
    from memg_experiments.papers import reproduce
    from memg_experiments.scoring.benchmark import benchmark
    from memg_experiments.scoring.result import BenchmarkResult
    from memg_experiments.studies.confidence import price_of_confidence
    from memg_experiments.studies.flexibility import flexibility
    from memg_experiments.studies.foresight import foresight
    from memg_experiments.studies.sizing import size
    from memg_experiments.studies.study import Study

__all__ = [
    "BenchmarkResult",
    "Study",
    "benchmark",
    "compete",
    "flexibility",
    "foresight",
    "price_of_confidence",
    "reproduce",
    "size",
    "train",
    "verify",
    "write_dataset",
]

# Imported on first use, so that `memg --help` does not wait for numba and Pyomo.
_MODULES = {
    "benchmark": "scoring.benchmark",
    "BenchmarkResult": "scoring.result",
    "flexibility": "studies.flexibility",
    "foresight": "studies.foresight",
    "size": "studies.sizing",
    "price_of_confidence": "studies.confidence",
    "Study": "studies.study",
    "reproduce": "papers",
    "compete": "contest.compete",
    "verify": "contest.verify",
    "train": "learning.training",
    "write_dataset": "learning.dataset",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "train":
        import_module("memg_env.utils.extras").require("rl")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
