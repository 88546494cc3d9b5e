"""Playing all the games of a job that have no outcome yet."""

from collections import deque
from collections.abc import Generator
from contextlib import closing

from memg_experiments.evaluation.cluster import play_on_cluster
from memg_experiments.evaluation.job import Batch, Game, Job, Outcomes, Played
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.store import OracleCache
from memg_experiments.evaluation.workers import play_on_cores
from memg_experiments.utils.progress import progress_bar

BATCH_STEPS = 120


def complete(
    runner: Runner, outcomes: Outcomes, jobs: int, scheduler: str | None, progress: bool
) -> None:
    """If a controller raises, what is under way is finished and kept before its error goes on."""
    job, error = runner.job, None
    total = len(job.controllers) * sum(len(arena.chosen) for arena in job.arenas)
    with closing(OracleCache()) as cache:
        waiting = _batches_left(job, outcomes, cache)
        with (
            progress_bar("Episodes played", total, show=progress) as advance,
            # An error of the store must end the workers too.
            closing(_play(runner, waiting, jobs, scheduler)) as results,
        ):
            advance(total - sum(map(len, waiting)))
            for played in results:
                for game, outcome in played.outcomes.items():
                    outcomes[game] = outcome
                    if job.specs[game.controller].kind == "oracle":
                        cache.keep(job.arenas[game.arena], game.episode, outcome)
                    advance(1, game.controller)
                if error := error or played.error:
                    waiting.clear()
    if error:
        raise error


def _play(
    runner: Runner, waiting: deque[Batch], jobs: int, scheduler: str | None
) -> Generator[Played, None, None]:
    if scheduler is not None:
        yield from play_on_cluster(runner, waiting, scheduler)
    elif jobs > 1:
        yield from play_on_cores(runner.job, waiting, jobs)
    else:
        yield from (Played({game: runner.play(game)}) for batch in waiting for game in batch)


def _batches_left(job: Job, outcomes: Outcomes, cache: OracleCache) -> deque[Batch]:
    batches: deque[Batch] = deque()
    for index, arena in enumerate(job.arenas):
        size = max(BATCH_STEPS // arena.plant.task().episode_steps, 1)
        for name, spec in job.specs.items():
            left = []
            for game in (Game(index, name, episode) for episode in arena.chosen):
                if game in outcomes:
                    continue
                if spec.kind == "oracle" and (known := cache.find(arena, game.episode)):
                    outcomes[game] = known
                else:
                    left.append(game)
            batches += [left[start : start + size] for start in range(0, len(left), size)]
    return batches
