"""What is played, by whom, and how it came out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from memg_env import Plant
from memg_env.data.episodes import Episodes
from memg_env.utils.array_types import Floats
from memg_experiments.evaluation.controllers import ControllerSpec

UNPROVEN = "unproven"
OTHER_FORECAST = "other forecast"


@dataclass(frozen=True)
class EvaluationSet:
    plant: Plant
    episodes: Episodes
    chosen: list[int]


@dataclass(frozen=True)
class Job:
    """Every controller plays every arena's chosen episodes."""

    eval_sets: list[EvaluationSet]
    controllers: Mapping[str, Any]
    seed: int
    time_limit_s: float = 60.0  # the oracle's, for each episode
    runs: Mapping[str, list[str]] = field(default_factory=dict)  # controllers that share a row
    control: str | tuple[str, ...] | None = None  # further devices that controllers may drive
    may_cross_forecasts: bool = True  # otherwise a policy trained on another one is refused

    @cached_property
    def specs(self) -> dict[str, ControllerSpec]:
        return {name: ControllerSpec.parse(each) for name, each in self.controllers.items()}

    @property
    def rows(self) -> dict[str, list[str]]:
        """The rows of the results in their order, each with the controllers that it stands for."""
        row_of = {run: name for name, runs in self.runs.items() for run in runs}
        names = (row_of.get(name, name) for name in self.controllers)
        return {name: self.runs.get(name, [name]) for name in names}


class EpisodeKey(NamedTuple):
    set_index: int
    controller: str
    episode: int


@dataclass(frozen=True)
class EpisodeResult:
    cost: float
    penalty_kwh: float
    seconds: float  # spent deciding
    actions: Floats  # [step, action]
    items: Mapping[str, float]  # the cost, by device
    extras: Mapping[str, float] = field(default_factory=dict)
    fault: str = ""
    warnings: Mapping[str, str] = field(default_factory=dict)  # warnings, by their kind
    data_files: Mapping[str, str] = field(default_factory=dict)  # those first met in this episode


class EpisodeResults(Protocol):
    """A dict, or a store on disk."""

    def __contains__(self, key: EpisodeKey, /) -> bool: ...

    def __getitem__(self, key: EpisodeKey, /) -> EpisodeResult: ...

    def __setitem__(self, key: EpisodeKey, result: EpisodeResult, /) -> None: ...


Chunk = list[EpisodeKey]


class ChunkResult(NamedTuple):
    """A batch's outcomes, up to the episode that raised `error`."""

    results: dict[EpisodeKey, EpisodeResult]
    error: Exception | None = None


def spread_episodes(available: int, count: int, seed: int) -> list[int]:
    """One episode at random from each of `count` equal stretches of the split."""
    rng = np.random.default_rng(seed)
    stretches = np.array_split(np.arange(available), min(count, available))
    return [int(rng.choice(stretch)) for stretch in stretches]


def measured_set(plant: Plant, split: str, count: int | None, seed: int) -> EvaluationSet:
    """By default a year of hourly days; finer or longer episodes are fewer."""
    episodes = plant.episodes(split)
    count = count or max(366 * 24 // plant.task().episode_steps, 1)
    return EvaluationSet(plant, episodes, spread_episodes(len(episodes), count, seed))
