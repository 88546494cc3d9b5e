"""The benchmark: how far each controller is from the optimum."""

import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import redirect_stdout
from typing import Any

import joblib
import numpy as np

from memg_env import load_plant
from memg_env.errors import check_at_least
from memg_env.plant.file import PlantLike
from memg_experiments.progress import progress_bar
from memg_experiments.scoring.controllers import default_controllers, name_controllers
from memg_experiments.scoring.result import BenchmarkResult, Tally
from memg_experiments.scoring.runner import Job, Outcome, Runner

DEFAULT_STEPS = 366 * 24  # a year of hourly days; finer or longer episodes are fewer
CHUNK_EPISODES = 8

_worker_runner: dict[str, Runner] = {}


def benchmark(
    plant: PlantLike = "building",
    controllers: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    progress: bool = False,
) -> BenchmarkResult:
    """Score controllers between idle (0) and the perfect-foresight oracle (1).

    A controller is a baseline's name, "file.py:Name", "module:Name", a saved policy, a class built
    from the task, or an object with `act` or `predict`; a dictionary gives them names. At most
    `episodes` measured episodes are played, spread evenly over the split.
    """
    check_at_least(episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1))
    plant = load_plant(plant)
    named = name_controllers(
        default_controllers(plant.task()) if controllers is None else controllers
    )
    job = Job(plant, split, seed, named)
    count = episodes or max(DEFAULT_STEPS // plant.task().episode_steps, 1)
    chosen = spread_episodes(len(plant.episodes(split)), count, seed)
    tally = Tally(job, shown=chosen[len(chosen) // 2])
    with progress_bar("Episodes", len(chosen), show=progress) as advance:
        for episode, outcomes in zip(chosen, _run(job, chosen, jobs), strict=True):
            tally.add(episode, outcomes)
            advance(1)
    return BenchmarkResult(tally)


def spread_episodes(available: int, count: int, seed: int) -> list[int]:
    """One episode at random from each of `count` equal stretches of the split."""
    rng = np.random.default_rng(seed)
    stretches = np.array_split(np.arange(available), min(count, available))
    return [int(rng.choice(stretch)) for stretch in stretches]


def _run(job: Job, episodes: list[int], jobs: int) -> Iterator[dict[str, Outcome]]:
    runner = Runner(job)  # in any case, so that a wrong controller is reported before work starts
    if jobs == 1:
        yield from map(runner.run, episodes)
        return
    size = min(CHUNK_EPISODES, -(-len(episodes) // jobs))
    chunks = [episodes[start : start + size] for start in range(0, len(episodes), size)]
    run_id = uuid.uuid4().hex
    parallel = joblib.Parallel(jobs, return_as="generator", max_nbytes=None)
    for outcomes in parallel(joblib.delayed(_run_chunk)(run_id, job, chunk) for chunk in chunks):
        yield from outcomes


def _run_chunk(run_id: str, job: Job, episodes: list[int]) -> list[dict[str, Outcome]]:
    with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
        if run_id not in _worker_runner:
            _worker_runner.clear()
            _worker_runner[run_id] = Runner(job)
        return [_worker_runner[run_id].run(episode) for episode in episodes]
