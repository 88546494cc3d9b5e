"""Playing batches of games, and drawing their pictures, on local cores."""

import gc
import multiprocessing.util
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial
from itertools import islice
from typing import Any

import joblib

from memg_env import InputError
from memg_experiments.scoring.arena import Game, Job, Outcome, Results
from memg_experiments.scoring.controllers import is_ours
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.shipping import for_this_machine, unpack_job
from memg_experiments.utils.processes import fresh_processes

MAX_BREAKS = 3  # in a row, with nothing finished in between
MOST_JOBS = 8  # unless more are asked for, since each takes memory
STEPS_A_JOB = 5000  # fewer are played in about the time that a process takes to get ready

_worker = threading.local()


def usable_cores() -> int:
    return int(min(joblib.cpu_count(), MOST_JOBS))


def suitable_jobs(job: Job) -> int:
    """One for each core, if that pays. A user's controller may not bear several copies of it."""
    if not all(map(is_ours, job.controllers.values())):
        return 1
    steps = sum(len(arena.chosen) * arena.plant.task().episode_steps for arena in job.arenas)
    useful = steps * len(job.controllers) // STEPS_A_JOB
    return max(min(useful, usable_cores()), 1)


def play_on_cores(job: Job, batches: list[list[Game]], jobs: int) -> Results:
    """If a process dies, the unfinished batches go to new ones."""
    left, breaks = dict(enumerate(batches)), 0
    while left:
        pool = _pool(job, jobs)
        try:
            for number, outcomes in _as_finished(pool, left, 2 * jobs):
                yield from zip(left.pop(number), outcomes, strict=True)
                breaks = 0
        except BrokenExecutor:
            if (breaks := breaks + 1) == MAX_BREAKS:
                raise InputError(
                    "the worker processes keep dying; try --jobs 1 to see why"
                ) from None
        finally:
            pool.shutdown(cancel_futures=True)


def draw_on_cores(drawings: Sequence[Callable[[], bytes]], jobs: int) -> list[bytes]:
    """Only forked workers help, as a fresh one takes longer to start than to draw."""
    if (jobs := min(jobs, len(drawings))) > 1 and _may_fork():
        with suppress(BrokenExecutor), _forked(jobs, drawings) as pool, _quiet_about_forks():
            return list(pool.map(_draw, range(len(drawings))))
    return [draw() for draw in drawings]


def _may_fork() -> bool:
    """A forked worker starts at once, but torch's threads do not survive a fork."""
    return sys.platform == "linux" and "torch" not in sys.modules


def _forked(jobs: int, work: object) -> Executor:
    context = multiprocessing.get_context("fork")
    return ProcessPoolExecutor(jobs, context, _start_worker, (work, os.getpid()))


@contextmanager
def _quiet_about_forks() -> Iterator[None]:
    """Python warns of a fork beside any thread, such as the progress bar's."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        yield


def _pool(job: Job, jobs: int) -> Executor:
    if _may_fork():
        return _forked(jobs, job)
    return fresh_processes(jobs, partial(_start_worker, for_this_machine(job), os.getpid()))


def _start_worker(work: object, parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    gc.freeze()  # or each full collection would go through all the imports, and copy their pages
    _worker.work, _worker.runner = work, None


def _draw(index: int) -> bytes:
    picture: bytes = _worker.work[index]()
    return picture


def _play_batch(batch: list[Game]) -> list[Outcome]:
    with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
        if _worker.runner is None:  # built here, from where an error reaches the user
            job = _worker.work
            _worker.runner = Runner(job if isinstance(job, Job) else unpack_job(job))
            multiprocessing.util.Finalize(None, _worker.runner.close, exitpriority=0)
        return [_worker.runner.play(game) for game in batch]


def _as_finished(
    pool: Executor, batches: dict[int, list[Game]], window: int
) -> Iterator[tuple[int, list[Outcome]]]:
    """Only `window` batches are under way at a time, so finished ones do not pile up."""
    waiting = iter(list(batches.items()))
    running: dict[Any, int] = {}
    while True:
        with _quiet_about_forks():
            for number, batch in islice(waiting, window - len(running)):
                running[pool.submit(_play_batch, batch)] = number
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future.result()
