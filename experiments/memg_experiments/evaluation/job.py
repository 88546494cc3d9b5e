"""An evaluation's job: which controllers run on which episodes, and the results of those."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_baselines.episode import ControlAdapter, replay
from memg_env import Plant
from memg_env.data.episodes import Episodes, Runs, day_dates, locate
from memg_env.data.runs import BillingPeriod, RunPartition
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Floats
from memg_experiments.evaluation.controllers import ControllerSpec
from memg_experiments.evaluation.digests import digest_of
from memg_experiments.evaluation.run_options import Control, control_note
from memg_experiments.logs.measurements import LogLike
from memg_experiments.logs.site_log import LOG, SiteLog, read_log

UNPROVEN = "unproven"
OTHER_FORECAST = "other forecast"


class PlayedDays(NamedTuple):
    first_steps: NDArray[np.intp]  # each within its episode
    dates: NDArray[np.datetime64]
    lengths: Floats  # as shares of 24 hours


@dataclass(frozen=True)
class EvaluationSet:
    """A plant, and those of some episodes on which controllers are scored."""

    plant: Plant
    episodes: Episodes | Runs
    chosen: list[int]
    log: SiteLog | None = None  # the site's own operation, which sets each episode's start

    @property
    def initial_stocks(self) -> dict[int, dict[str, float]]:
        """The initial stocks, where they are not the plant's own."""
        return self.log.starts if self.log else {}

    @property
    def is_in_runs(self) -> bool:
        """Whether the episodes are an unbroken plant's runs."""
        return self.plant.partition.is_in_runs(self.episodes.split)

    @property
    def billing_period(self) -> BillingPeriod:
        partition = self.plant.partition
        return partition.period if isinstance(partition, RunPartition) else 1

    @cached_property
    def steps(self) -> dict[int, int]:
        """Of each chosen episode."""
        return dict(zip(self.chosen, self.episodes.lengths[self.chosen].tolist(), strict=True))

    def values(self, episode: int) -> Floats:
        alike, place = locate(self.episodes, episode)
        return np.asarray(alike.values[place])

    def wall_clock(self, episode: int) -> NDArray[np.datetime64]:
        alike, place = locate(self.episodes, episode)
        return np.asarray(alike.wall_clock[place])

    @cached_property
    def starts(self) -> NDArray[np.datetime64]:
        return np.array([self.wall_clock(episode)[0] for episode in self.chosen])

    @cached_property
    def days(self) -> dict[int, PlayedDays]:
        """Of each chosen episode."""
        return {episode: self.days_of(episode) for episode in self.chosen}

    def days_of(self, episode: int) -> PlayedDays:
        """A run's days go by the wall clock, and those of other episodes last 24 hours."""
        wall_clock, day_steps = self.wall_clock(episode), self.plant.partition.day_steps
        if self.is_in_runs:
            dates, firsts = np.unique(wall_clock.astype("M8[D]"), return_index=True)
        else:
            dates = day_dates(wall_clock[None], day_steps).to_numpy("M8[D]").astype("M8[D]")
            firsts = np.arange(0, len(wall_clock), day_steps)
        return PlayedDays(firsts, dates, np.diff(firsts, append=len(wall_clock)) / day_steps)

    @cached_property
    def calendar(self) -> PlayedDays:
        """The days of all the chosen episodes, end to end."""
        return PlayedDays(*map(np.concatenate, zip(*self.days.values(), strict=True)))

    @property
    def total_days(self) -> float:
        return sum(self.steps.values()) / self.plant.partition.day_steps


@dataclass(frozen=True)
class Job:
    """Every controller plays every evaluation set's chosen episodes."""

    eval_sets: list[EvaluationSet]
    controllers: Mapping[str, Any]
    seed: int
    time_limit_s: float | None = None  # the oracle's, for each episode
    runs: Mapping[str, list[str]] = field(default_factory=dict)  # controllers that share a row
    config: EnvConfig = field(default_factory=EnvConfig)  # the plants are `configured` with it

    def env(self, set_index: int, actions: Floats | None = None) -> ControlAdapter:
        """A new env that plays the episodes of one evaluation set.

        Give the `actions` that it is to replay: a log's drive other devices than the job's do.
        """
        eval_set = self.eval_sets[set_index]
        config, log = self.config.replace(split=eval_set.episodes), eval_set.log
        if log and actions is not None and log.has_played(actions):
            config = config.replace(control=log.control)
        return ControlAdapter(eval_set.plant, config, eval_set.initial_stocks)

    def control_of(self, set_index: int, episode: int, result: "EpisodeResult") -> Control:
        """The further devices that a result's actions drive."""
        log = self.eval_sets[set_index].log
        if log and np.array_equal(result.actions, log.actions[episode]):
            return log.control or None
        return self.config.control if result.used_control else None

    def replayed(self, set_index: int, actions: Mapping[int, Floats]) -> dict[int, pd.DataFrame]:
        """The table of each of these episodes under its actions."""
        log, envs, tables = self.eval_sets[set_index].log, {}, {}
        for episode, own in actions.items():
            if (is_logged := bool(log and log.has_played(own))) not in envs:
                envs[is_logged] = self.env(set_index, own)
            tables[episode] = replay(envs[is_logged], episode, own)
        return tables

    @property
    def plants(self) -> list[Plant]:
        return [eval_set.plant for eval_set in self.eval_sets]

    @cached_property
    def specs(self) -> dict[str, ControllerSpec]:
        return {name: ControllerSpec.parse(each) for name, each in self.controllers.items()}

    @property
    def rows(self) -> dict[str, list[str]]:
        """The rows of the results in their order, each with the controllers that it stands for."""
        row_of = {run: name for name, runs in self.runs.items() for run in runs}
        names = (row_of.get(name, name) for name in self.controllers)
        return {name: self.runs.get(name, [name]) for name in names}

    def episode_keys(self) -> Iterator["EpisodeKey"]:
        """All that has to run: by evaluation set, then by controller."""
        for index, eval_set in enumerate(self.eval_sets):
            for name, episode in product(self.controllers, eval_set.chosen):
                yield EpisodeKey(index, name, episode)


class EpisodeKey(NamedTuple):
    """One controller in one episode of one of a job's evaluation sets."""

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
    used_control: bool = False  # whether its actions drove the devices under `control`
    daily: Floats | None = None  # [day, column], as daily.py describes them
    penalties: Mapping[str, float] = field(default_factory=dict)  # their cost, by cause
    tallies: Mapping[str, float] = field(default_factory=dict)  # see explanation/indicators.py


class EpisodeResults(Protocol):
    """A dict, or a store on disk."""

    def __contains__(self, key: EpisodeKey, /) -> bool: ...

    def __getitem__(self, key: EpisodeKey, /) -> EpisodeResult: ...

    def __setitem__(self, key: EpisodeKey, result: EpisodeResult, /) -> None: ...


Chunk = list[EpisodeKey]  # what a worker is given at once


class ChunkResult(NamedTuple):
    """A chunk's results, up to the episode that raised `error`."""

    results: dict[EpisodeKey, EpisodeResult]
    error: Exception | None = None


def spread_episodes(available: int, count: int, seed: int) -> list[int]:
    """One episode at random from each of `count` equal stretches of the split."""
    rng = np.random.default_rng(seed)
    stretches = np.array_split(np.arange(available), min(count, available))
    return [int(rng.choice(stretch)) for stretch in stretches]


def measured_set(plant: Plant, split: str, count: int | None, seed: int) -> EvaluationSet:
    """By default all runs, or else a year of hourly days; finer or longer episodes are fewer."""
    episodes = plant.episodes(split)
    if plant.partition.is_in_runs(split):
        count = count or len(episodes)
    count = count or max(366 * 24 // plant.task().episode_steps, 1)
    return EvaluationSet(plant, episodes, spread_episodes(len(episodes), count, seed))


def logged_set(
    plant: Plant, log: LogLike, split: str | None, count: int | None, seed: int
) -> EvaluationSet:
    """By default all the episodes that the log covers."""

    def choose(covered: list[int]) -> list[int]:
        return [covered[k] for k in spread_episodes(len(covered), count or len(covered), seed)]

    found = read_log(plant, log, split, choose)
    return EvaluationSet(plant, found.episodes, list(found.actions), found)


def with_log(named: Mapping[str, Any], eval_set: EvaluationSet) -> dict[str, Any]:
    """The controllers of a job, with the log's row after idle's."""
    assert eval_set.log is not None
    actions = [each.tobytes() for each in eval_set.log.actions.values()]
    digest = digest_of(eval_set.log.starts, eval_set.log.control, *actions)
    return {"idle": named["idle"], LOG: ControllerSpec("log", digest), **named}


def note_on_control(job: Job, results: EpisodeResults) -> dict[str, str]:
    """It names the rows that used the job's `control` in any episode."""
    if not job.config.control:
        return {}
    driving = {key.controller for key in job.episode_keys() if results[key].used_control}
    rows = [row for row, runs in job.rows.items() if not driving.isdisjoint(runs)]
    return control_note(job.config.control, rows)
