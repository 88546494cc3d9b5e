"""Running a job's episodes: in this process, on local cores, or on a cluster."""

import multiprocessing.util
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, contextmanager, redirect_stdout, suppress
from functools import partial

import joblib

from memg_env import InputError
from memg_env.utils.processes import forked_processes, fresh_processes, map_unordered
from memg_experiments.evaluation.cluster import run_on_cluster
from memg_experiments.evaluation.job import Chunk, ChunkResult, EpisodeKey, EpisodeResults, Job
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.shipping import for_this_machine, unpack_job
from memg_experiments.evaluation.store import OracleCache
from memg_experiments.utils.progress import progress_bar

CHUNK_STEPS = 120  # that a worker is given at once, or one episode if that is longer
MAX_BREAKS = 3  # in a row, with nothing finished in between
MOST_JOBS = 8  # unless more are asked for, since each takes memory
STEPS_A_JOB = 5000  # fewer are played in about the time that a process takes to get ready

_worker = threading.local()


def complete(
    runner: Runner, results: EpisodeResults, jobs: int, scheduler: str | None, progress: bool
) -> None:
    """Run all episodes that `results` lacks, and add them.

    If a controller raises, what is under way is finished and kept before its error goes on.
    """
    job = runner.job
    error: Exception | None = None
    total = len(job.controllers) * sum(len(eval_set.chosen) for eval_set in job.eval_sets)
    with closing(OracleCache()) as cache:
        waiting = _chunks_left(job, results, cache)
        with (
            progress_bar("Episodes played", total, show=progress) as advance,
            # An error of the store must end the workers too.
            closing(_run(runner, waiting, jobs, scheduler)) as finished,
        ):
            advance(total - sum(map(len, waiting)))
            for done in finished:
                for key, result in done.results.items():
                    results[key] = result
                    if job.specs[key.controller].kind == "oracle":
                        cache.keep(job.eval_sets[key.set_index], key.episode, result)
                    advance(1, key.controller)
                error = error or done.error
                if error:
                    waiting.clear()
    if error:
        raise error


def _run(
    runner: Runner, waiting: deque[Chunk], jobs: int, scheduler: str | None
) -> Generator[ChunkResult, None, None]:
    if scheduler is not None:
        yield from run_on_cluster(runner, waiting, scheduler)
    elif jobs > 1:
        yield from run_on_cores(runner.job, waiting, jobs)
    else:
        yield from (ChunkResult({key: runner.run(key)}) for chunk in waiting for key in chunk)


def _chunks_left(job: Job, results: EpisodeResults, cache: OracleCache) -> deque[Chunk]:
    chunks: deque[Chunk] = deque()
    for index, eval_set in enumerate(job.eval_sets):
        size = max(CHUNK_STEPS // max(eval_set.steps.values()), 1)
        for name, spec in job.specs.items():
            left = []
            for key in (EpisodeKey(index, name, episode) for episode in eval_set.chosen):
                if key in results:
                    continue
                if spec.kind == "oracle" and (known := cache.find(eval_set, key.episode)):
                    results[key] = known
                else:
                    left.append(key)
            chunks += [left[start : start + size] for start in range(0, len(left), size)]
    return chunks


def usable_cores() -> int:
    return int(min(joblib.cpu_count(), MOST_JOBS))


def suitable_jobs(job: Job) -> int:
    """One for each core, if that pays. A user's controller may not bear several copies of it."""
    if not all(spec.is_ours for spec in job.specs.values()):
        return 1
    steps = sum(sum(eval_set.steps.values()) for eval_set in job.eval_sets)
    useful = steps * len(job.controllers) // STEPS_A_JOB
    return max(min(useful, usable_cores()), 1)


def run_on_cores(job: Job, waiting: deque[Chunk], jobs: int) -> Iterator[ChunkResult]:
    """If a process dies, the unfinished chunks go to new ones."""
    breaks = 0
    while waiting:
        pool, under_way = _pool(job, min(jobs, len(waiting))), list[Chunk]()
        try:
            submit = partial(_submit, pool, under_way)
            for chunk, future in map_unordered(submit, waiting, lambda: 2 * jobs):
                yield future.result()
                under_way.remove(chunk)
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


def _submit(pool: Executor, under_way: list[Chunk], chunk: Chunk) -> Future[ChunkResult]:
    with _quiet_about_forks():
        future = pool.submit(_run_chunk, chunk)
    under_way.append(chunk)
    return future


def _start_worker(work: object) -> None:
    _worker.work, _worker.runner = work, None


def _draw(index: int) -> bytes:
    picture: bytes = _worker.work[index]()
    return picture


def _run_chunk(chunk: Chunk) -> ChunkResult:
    with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
        if _worker.runner is None:  # built here, from where an error reaches the user
            job = _worker.work
            _worker.runner = Runner(job if isinstance(job, Job) else unpack_job(job))
            multiprocessing.util.Finalize(None, _worker.runner.close, exitpriority=0)
        return _worker.runner.run_chunk(chunk)
