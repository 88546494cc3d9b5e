"""Playing batches of games on local cores."""

import multiprocessing.util
import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import redirect_stdout
from functools import partial
from itertools import islice
from typing import Any

from memg_env import InputError
from memg_experiments.processes import fresh_processes
from memg_experiments.scoring.arena import Game, Job, Outcome, Results
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.shipping import for_this_machine, unpack_job

MAX_BREAKS = 3  # in a row, with nothing finished in between

_worker = threading.local()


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


def _pool(job: Job, jobs: int) -> Executor:
    # A forked worker starts at once, but torch's threads do not survive a fork.
    if sys.platform == "linux" and "torch" not in sys.modules:
        context = multiprocessing.get_context("fork")
        return ProcessPoolExecutor(jobs, context, _start_worker, (job, os.getpid()))
    return fresh_processes(jobs, partial(_start_worker, for_this_machine(job), os.getpid()))


def _start_worker(job: Job | bytes, parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    _worker.job, _worker.runner = job, None


def _play_batch(batch: list[Game]) -> list[Outcome]:
    with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
        if _worker.runner is None:  # built here, from where an error reaches the user
            job = _worker.job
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
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of a fork beside the progress bar
            for number, batch in islice(waiting, window - len(running)):
                running[pool.submit(_play_batch, batch)] = number
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future.result()
