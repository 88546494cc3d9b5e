"""A baseline's outcomes on a bundled plant, kept until the code or policy behind them changes."""

import hashlib
import os
import re
import shutil
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from memg_baselines import Oracle, Policy
from memg_baselines.trained.policy import shipped_policies
from memg_env import InputError, load_plant
from memg_experiments.scoring.arena import Arena, Game, Job, Outcome, measured_arena
from memg_experiments.scoring.controllers import BASELINES, ORACLE
from memg_experiments.scoring.result import BenchmarkResult
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.stores import JOURNAL, Journal
from memg_experiments.utils.progress import progress_bar

SEED = 0
BATCH_STEPS = 240
CLASSES = {name: each for name, each in BASELINES.items() if isinstance(each, type)}
IMPORT = re.compile(r"^\s*(?:from|import) (memg_[\w.]+)", re.MULTILINE)


@dataclass(frozen=True)
class Row:
    """One `controller` on `episodes` test episodes of the bundled `plant`."""

    plant: str
    episodes: int
    controller: str

    @property
    def arena(self) -> Arena:
        return _arena(self.plant, self.episodes)

    @property
    def identity(self) -> str:
        """A digest of the plant, the solver's version, the controller's code and its weights."""
        policy = shipped_policies(self.plant).get(self.controller)
        kind = Policy if policy else {**CLASSES, ORACLE: Oracle}[self.controller]
        digest = hashlib.sha256(f"{self.arena.plant.fingerprint} {version('highspy')}".encode())
        digest.update(code_digest(kind.__module__))
        digest.update(policy.read_bytes() if policy else b"")
        return digest.hexdigest()


def rows_of(plant: str, episodes: int) -> list[Row]:
    """Every baseline that can play on `plant`, with idle first and the oracle last."""
    return [Row(plant, episodes, name) for name in [*CLASSES, *shipped_policies(plant), ORACLE]]


@cache
def code_digest(module: str) -> bytes:
    """Of `module`, and of all our modules that it imports, directly or through each other."""
    sources, waiting = {}, [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and (spec := find_spec(name)) and spec.origin:
            sources[name] = Path(spec.origin).read_text("utf-8")
            waiting += IMPORT.findall(sources[name])
    return hashlib.sha256(repr(sorted(sources.items())).encode()).digest()


class KeptRows:
    """Each row has a journal of its own under `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def is_outdated(self, row: Row) -> bool:
        stamp = self._folder_of(row) / "identity"
        return not stamp.is_file() or stamp.read_text() != row.identity

    def complete(self, rows: Sequence[Row], jobs: int | None, progress: bool = False) -> int:
        """Play what `rows` lack, on `jobs` cores or all. Returns the number of episodes played."""
        batches = [(row, batch) for row in rows for batch in self._batches_left(row)]
        total = sum(len(batch) for _, batch in batches)
        pool = ProcessPoolExecutor(jobs or os.cpu_count())
        try:
            started = {pool.submit(_play, row, batch): row for row, batch in batches}
            with progress_bar("Episodes played", total, show=progress) as advance:
                for future in as_completed(started):
                    row, outcomes = started.pop(future), future.result()
                    with closing(self._journal(row)) as journal:
                        for episode, outcome in outcomes.items():
                            journal.put(str(episode), outcome)
                    advance(len(outcomes), f"{row.controller} on {row.plant}")
        finally:
            pool.shutdown(cancel_futures=True)
        return total

    def result(self, rows: Sequence[Row]) -> BenchmarkResult:
        """The `rows` of one plant as a benchmark, whose times are CPU times."""
        with closing(Journal(None, {})) as joined:
            for row in rows:
                with closing(self._journal(row)) as journal:
                    for episode in row.arena.chosen:
                        if (outcome := journal.get(str(episode))) is None:
                            raise InputError(
                                f"{row.controller} has not played all of {row.plant}; play it too"
                            )
                        joined[Game(0, row.controller, episode)] = outcome
            return BenchmarkResult(_job(rows), joined)

    def _batches_left(self, row: Row) -> list[list[int]]:
        folder = self._folder_of(row)
        if self.is_outdated(row):
            if (folder / JOURNAL).exists():
                shutil.rmtree(folder)
            folder.mkdir(parents=True, exist_ok=True)
            (folder / "identity").write_text(row.identity)
        with closing(self._journal(row)) as journal:
            left = [episode for episode in row.arena.chosen if not journal.get(str(episode))]
        size = max(BATCH_STEPS // row.arena.plant.task().episode_steps, 1)
        return [left[start : start + size] for start in range(0, len(left), size)]

    def _folder_of(self, row: Row) -> Path:
        return self._folder / row.plant / row.controller

    def _journal(self, row: Row) -> Journal:
        return Journal(self._folder_of(row), {})


@cache
def _arena(plant: str, episodes: int) -> Arena:
    return measured_arena(load_plant(plant), "test", episodes, SEED)


def _job(rows: Sequence[Row]) -> Job:
    return Job([rows[0].arena], {row.controller: row.controller for row in rows}, SEED)


@lru_cache(maxsize=1)
def _runner(row: Row) -> Runner:
    return Runner(_job([row]), time.process_time)


def _play(row: Row, episodes: list[int]) -> dict[int, Outcome]:
    return {episode: _runner(row).play(Game(0, row.controller, episode)) for episode in episodes}
