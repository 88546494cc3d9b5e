"""Running a job's episodes: in this process, on local cores, or on a cluster."""

import multiprocessing.util
import sys
import tempfile
import threading
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, contextmanager, redirect_stdout, suppress
from functools import partial
from pathlib import Path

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
    with closing(OracleCache()) as cache:
        waiting = _chunks_left(job, results, cache)
        with (
            _showing_progress(job, waiting, progress) as shown,
            # An error of the store must end the workers too.
            closing(_run(runner, waiting, jobs, scheduler, shown)) as finished,
        ):
            for done in finished:
                for key, result in done.results.items():
                    results[key] = result
                    if job.specs[key.controller].kind == "oracle":
                        cache.keep(job.eval_sets[key.set_index], key.episode, result)
                    shown.finish(key)
                error = error or done.error
                if error:
                    waiting.clear()
    if error:
        raise error


class _Progress:
    """It counts episodes; or days if there are runs, and then also those of runs under way."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.counts_days = any(eval_set.is_in_runs for eval_set in job.eval_sets)
        self.advance: Callable[..., None] = lambda amount, note="": None
        self.left = 0  # when the work began
        self._finished = self._played = self._solved = self._shown = 0

    def size(self, key: EpisodeKey) -> int:
        eval_set = self._job.eval_sets[key.set_index]
        days = eval_set.steps[key.episode] // eval_set.plant.partition.day_steps
        return days if self.counts_days else 1

    def play(self, name: str, days: int = 1) -> None:
        if self.counts_days:
            self._played += days
            self._show(name)

    def finish(self, key: EpisodeKey) -> None:
        self._finished += self.size(key)
        self._solved += self.size(key) * (self._job.specs[key.controller].kind == "oracle")
        self._show(key.controller)

    def _show(self, name: str) -> None:
        # A cluster's workers report no days, and a worker that dies has its days played again.
        done = min(max(self._finished, self._played + self._solved), self.left)
        self.advance(done - self._shown, name)
        self._shown = done


@contextmanager
def _showing_progress(job: Job, waiting: deque[Chunk], show: bool) -> Iterator[_Progress]:
    progress = _Progress(job)
    total = sum(map(progress.size, job.episode_keys()))
    progress.left = sum(progress.size(key) for chunk in waiting for key in chunk)
    label = "Days played" if progress.counts_days else "Episodes played"
    with progress_bar(label, total, show=show) as progress.advance:
        progress.advance(total - progress.left)
        yield progress


def _run(
    runner: Runner, waiting: deque[Chunk], jobs: int, scheduler: str | None, progress: _Progress
) -> Generator[ChunkResult, None, None]:
    if scheduler is not None:
        yield from run_on_cluster(runner, waiting, scheduler)
    elif jobs > 1:
        yield from run_on_cores(runner.job, waiting, jobs, partial(progress.play, ""))
    else:
        runner.on_day = progress.play
        for key in (key for chunk in waiting for key in chunk):
            progress.play(key.controller, 0)
            yield ChunkResult({key: runner.run(key)})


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
    if not all(spec.is_ours or spec.kind == "log" for spec in job.specs.values()):
        return 1
    steps = sum(sum(eval_set.steps.values()) for eval_set in job.eval_sets)
    useful = steps * len(job.controllers) // STEPS_A_JOB
    return max(min(useful, usable_cores()), 1)


def run_on_cores(
    job: Job, waiting: deque[Chunk], jobs: int, on_days: Callable[[int], None] = lambda days: None
) -> Iterator[ChunkResult]:
    """`on_days` hears of the days played, for each of which a worker adds a byte to a file."""
    with tempfile.TemporaryDirectory(prefix="memg-") as folder:
        tally = Path(folder, "days")
        tally.touch()
        with tally.open("rb") as days:

            def window() -> int:
                on_days(len(days.read()))
                return 2 * jobs

            yield from _run_in_pools(job, waiting, jobs, window, tally)


def _run_in_pools(
    job: Job, waiting: deque[Chunk], jobs: int, window: Callable[[], int], tally: Path
) -> Iterator[ChunkResult]:
    """If a process dies, the unfinished chunks go to new ones."""
    breaks = 0
    while waiting:
        pool, under_way = _pool(job, min(jobs, len(waiting))), list[Chunk]()
        try:
            submit = partial(_submit, pool, under_way, tally)
            for chunk, future in map_unordered(submit, waiting, window):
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


def _submit(
    pool: Executor, under_way: list[Chunk], tally: Path, chunk: Chunk
) -> Future[ChunkResult]:
    with _quiet_about_forks():
        future = pool.submit(_run_chunk, chunk, tally)
    under_way.append(chunk)
    return future


def _start_worker(work: object) -> None:
    _worker.work, _worker.runner = work, None


def _draw(index: int) -> bytes:
    picture: bytes = _worker.work[index]()
    return picture


def _run_chunk(chunk: Chunk, tally: Path) -> ChunkResult:
    # A controller's prints must not spoil --json.
    with redirect_stdout(sys.stderr), tally.open("ab", buffering=0) as days:
        if _worker.runner is None:  # built here, from where an error reaches the user
            job = _worker.work
            _worker.runner = Runner(job if isinstance(job, Job) else unpack_job(job))
            multiprocessing.util.Finalize(None, _worker.runner.close, exitpriority=0)
        _worker.runner.on_day = lambda name: days.write(b".")
        return _worker.runner.run_chunk(chunk)
