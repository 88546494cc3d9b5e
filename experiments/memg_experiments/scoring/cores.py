"""Playing batches of games, and drawing their pictures, on local cores."""

import multiprocessing.util
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, redirect_stdout, suppress
from functools import partial

import joblib

from memg_env import InputError
from memg_experiments.scoring.arena import Batch, Job, Played
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.shipping import for_this_machine, unpack_job
from memg_experiments.utils.processes import forked_processes, fresh_processes, map_unordered

MAX_BREAKS = 3  # in a row, with nothing finished in between
MOST_JOBS = 8  # unless more are asked for, since each takes memory
STEPS_A_JOB = 5000  # fewer are played in about the time that a process takes to get ready

_worker = threading.local()


def usable_cores() -> int:
    return int(min(joblib.cpu_count(), MOST_JOBS))


def suitable_jobs(job: Job) -> int:
    """One for each core, if that pays. A user's controller may not bear several copies of it."""
    if not all(spec.is_ours for spec in job.specs.values()):
        return 1
    steps = sum(len(arena.chosen) * arena.plant.task().episode_steps for arena in job.arenas)
    useful = steps * len(job.controllers) // STEPS_A_JOB
    return max(min(useful, usable_cores()), 1)


def play_on_cores(job: Job, waiting: deque[Batch], jobs: int) -> Iterator[Played]:
    """If a process dies, the unfinished batches go to new ones."""
    breaks = 0
    while waiting:
        pool, under_way = _pool(job, min(jobs, len(waiting))), list[Batch]()
        try:
            submit = partial(_submit, pool, under_way)
            for batch, future in map_unordered(submit, waiting, lambda: 2 * jobs):
                yield future.result()
                under_way.remove(batch)
                breaks = 0
        except BrokenExecutor:
            waiting.extendleft(reversed(under_way))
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
    return forked_processes(jobs, partial(_start_worker, work))


@contextmanager
def _quiet_about_forks() -> Iterator[None]:
    """Python warns of a fork beside any thread, such as the progress bar's."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        yield


def _pool(job: Job, jobs: int) -> Executor:
    if _may_fork():
        return _forked(jobs, job)
    return fresh_processes(jobs, partial(_start_worker, for_this_machine(job)))


def _submit(pool: Executor, under_way: list[Batch], batch: Batch) -> Future[Played]:
    with _quiet_about_forks():
        future = pool.submit(_play_batch, batch)
    under_way.append(batch)
    return future


def _start_worker(work: object) -> None:
    _worker.work, _worker.runner = work, None


def _draw(index: int) -> bytes:
    picture: bytes = _worker.work[index]()
    return picture


def _play_batch(batch: Batch) -> Played:
    with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
        if _worker.runner is None:  # built here, from where an error reaches the user
            job = _worker.work
            _worker.runner = Runner(job if isinstance(job, Job) else unpack_job(job))
            multiprocessing.util.Finalize(None, _worker.runner.close, exitpriority=0)
        return _worker.runner.play_batch(batch)
