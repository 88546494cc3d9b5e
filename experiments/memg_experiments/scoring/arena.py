"""What is played, by whom, and how it came out."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from memg_env import Plant
from memg_env.series.episodes import Episodes
from memg_env.utils.array_types import Floats

UNPROVEN, OUT_OF_REACH = "unproven", "unreachable"
OTHER_FORECAST = "other forecast"


@dataclass(frozen=True)
class Arena:
    plant: Plant
    episodes: Episodes
    chosen: list[int]


@dataclass(frozen=True)
class Job:
    """Every controller plays every arena's chosen episodes."""

    arenas: list[Arena]
    controllers: Mapping[str, Any]
    seed: int
    time_limit_s: float = 60.0  # the oracle's, for each episode
    runs: Mapping[str, list[str]] = field(default_factory=dict)  # controllers that share a row
    control: str | tuple[str, ...] | None = None  # further devices that controllers may drive
    may_cross_forecasts: bool = True  # otherwise a policy trained on another one is refused

    @property
    def rows(self) -> dict[str, list[str]]:
        """The rows of the results in their order, each with the controllers that it stands for."""
        row_of = {run: name for name, runs in self.runs.items() for run in runs}
        names = (row_of.get(name, name) for name in self.controllers)
        return {name: self.runs.get(name, [name]) for name in names}


class Game(NamedTuple):
    arena: int
    controller: str
    episode: int


@dataclass(frozen=True)
class Outcome:
    cost: float
    penalty_kwh: float
    seconds: float  # spent deciding
    actions: Floats  # [step, action]
    items: Mapping[str, float]  # the cost, by device
    extras: Mapping[str, float] = field(default_factory=dict)
    fault: str = ""
    doubts: Mapping[str, str] = field(default_factory=dict)  # warnings, by their kind


Results = Iterator[tuple[Game, Outcome]]


def spread_episodes(available: int, count: int, seed: int) -> list[int]:
    """One episode at random from each of `count` equal stretches of the split."""
    rng = np.random.default_rng(seed)
    stretches = np.array_split(np.arange(available), min(count, available))
    return [int(rng.choice(stretch)) for stretch in stretches]


def measured_arena(plant: Plant, split: str, count: int | None, seed: int) -> Arena:
    """By default a year of hourly days; finer or longer episodes are fewer."""
    episodes = plant.episodes(split)
    count = count or max(366 * 24 // plant.task().episode_steps, 1)
    return Arena(plant, episodes, spread_episodes(len(episodes), count, seed))
