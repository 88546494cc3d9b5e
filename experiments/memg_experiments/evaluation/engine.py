"""Playing all the games of a job that have no outcome yet."""

from collections import deque
from collections.abc import Generator
from contextlib import closing

from memg_experiments.evaluation.cluster import run_on_cluster
from memg_experiments.evaluation.job import Chunk, ChunkResult, EpisodeKey, EpisodeResults, Job
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.store import OracleCache
from memg_experiments.evaluation.workers import run_on_cores
from memg_experiments.utils.progress import progress_bar

CHUNK_STEPS = 120


def complete(
    runner: Runner, results: EpisodeResults, jobs: int, scheduler: str | None, progress: bool
) -> None:
    """If a controller raises, what is under way is finished and kept before its error goes on."""
    job, error = runner.job, None
    total = len(job.controllers) * sum(len(eval_set.chosen) for eval_set in job.eval_sets)
    with closing(OracleCache()) as cache:
        waiting = _chunks_left(job, results, cache)
        with (
            progress_bar("Episodes played", total, show=progress) as advance,
            # An error of the store must end the workers too.
            closing(_run(runner, waiting, jobs, scheduler)) as finished,
        ):
            advance(total - sum(map(len, waiting)))
            for played in finished:
                for key, result in played.results.items():
                    results[key] = result
                    if job.specs[key.controller].kind == "oracle":
                        cache.keep(job.eval_sets[key.set_index], key.episode, result)
                    advance(1, key.controller)
                if error := error or played.error:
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
        size = max(CHUNK_STEPS // eval_set.plant.task().episode_steps, 1)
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
