"""Playing batches of games here, on local cores, or on a Dask cluster."""

import multiprocessing.util
import os
import pickle
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, ProcessPoolExecutor, wait
from contextlib import closing, redirect_stdout
from itertools import islice
from typing import Any

import cloudpickle

from memg_env import InputError
from memg_env.extras import require
from memg_experiments.scoring.arena import Game, Job, Outcome
from memg_experiments.scoring.runner import Runner

Results = Iterator[tuple[Game, Outcome]]
MAX_BREAKS = 3  # in a row, with nothing finished in between

_worker = threading.local()  # a Dask worker may have several threads


def play_here(runner: Runner, batches: list[list[Game]]) -> Results:
    return ((game, runner.play(game)) for batch in batches for game in batch)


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
    can_fork = sys.platform == "linux" and "torch" not in sys.modules
    context = multiprocessing.get_context("fork" if can_fork else "spawn")
    arguments = job if can_fork else cloudpickle.dumps(job), os.getpid()
    return ProcessPoolExecutor(jobs, context, _start_worker, arguments)


def _start_worker(job: Job | bytes, parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=leave_with_parent, daemon=True).start()
    _worker.runner = Runner(job if isinstance(job, Job) else pickle.loads(job))
    multiprocessing.util.Finalize(None, _worker.runner.close, exitpriority=0)


def _play_here(batch: list[Game]) -> list[Outcome]:
    with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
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
            running |= {
                pool.submit(_play_here, batch): n
                for n, batch in islice(waiting, window - len(running))
            }
        if not running:
            return
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            yield running.pop(future), future.result()


def play_on_cluster(job: Job, batches: list[list[Game]], address: str) -> Results:
    """The job travels with the tasks, and the scheduler replays those of a worker that dies."""
    require("cluster")
    import distributed

    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {address} ({error})") from None
    with closing(client), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # As a task, not scattered data: the scheduler can then send it again.
        run_id = uuid.uuid4().hex
        packed = client.submit(bytes, cloudpickle.dumps(job), key=f"job-{run_id}")
        waiting, running = iter(batches), distributed.as_completed(loop=client.loop)
        while True:
            window = 2 * max(sum(client.nthreads().values()), 1)
            for batch in islice(waiting, max(window - running.count(), 0)):
                running.add(
                    client.submit(_play_remotely, run_id, packed, pickle.dumps(batch), pure=False)
                )
            if running.is_empty():
                return
            yield from next(running).result()


def _play_remotely(run_id: str, job: bytes, batch: bytes) -> list[tuple[Game, Outcome]]:
    if getattr(_worker, "run_id", None) != run_id:
        if hasattr(_worker, "runner"):
            _worker.runner.close()
        _worker.runner, _worker.run_id = Runner(pickle.loads(job)), run_id
    return [(game, _worker.runner.play(game)) for game in pickle.loads(batch)]
