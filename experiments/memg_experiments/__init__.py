"""Benchmarks and studies, and the `memg` command that runs them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from memg_experiments.advice.advice import Advice, advise
    from memg_experiments.competition.compete import compete
    from memg_experiments.competition.verify import verify
    from memg_experiments.evaluation.benchmark import benchmark
    from memg_experiments.evaluation.result import BenchmarkResult
    from memg_experiments.explanation.explanation import Explanation
    from memg_experiments.papers import reproduce
    from memg_experiments.sizing.study import size
    from memg_experiments.studies.confidence import price_of_confidence
    from memg_experiments.studies.explain import explain
    from memg_experiments.studies.flexibility import flexibility
    from memg_experiments.studies.foresight import foresight
    from memg_experiments.studies.study import Study
    from memg_experiments.training.dataset import write_dataset
    from memg_experiments.training.run import train

__all__ = [
    "Advice",
    "BenchmarkResult",
    "Explanation",
    "Study",
    "advise",
    "benchmark",
    "compete",
    "explain",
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
    "advise": "advice.advice",
    "Advice": "advice.advice",
    "benchmark": "evaluation.benchmark",
    "BenchmarkResult": "evaluation.result",
    "explain": "studies.explain",
    "Explanation": "explanation.explanation",
    "flexibility": "studies.flexibility",
    "foresight": "studies.foresight",
    "size": "sizing.study",
    "price_of_confidence": "studies.confidence",
    "Study": "studies.study",
    "reproduce": "papers",
    "compete": "competition.compete",
    "verify": "competition.verify",
    "train": "training.run",
    "write_dataset": "training.dataset",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if name == "train":
        import_module("memg_env.utils.extras").require("rl")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
