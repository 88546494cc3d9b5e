"""Playing all that a job's journal still lacks."""

from collections.abc import Generator
from contextlib import closing

from memg_experiments.scoring.arena import Game, Job, Outcome
from memg_experiments.scoring.cluster import play_on_cluster
from memg_experiments.scoring.controllers import ORACLE
from memg_experiments.scoring.cores import play_on_cores
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.stores import Journal, OracleCache
from memg_experiments.utils.progress import progress_bar

BATCH_STEPS = 120


def complete(
    runner: Runner, journal: Journal, jobs: int, scheduler: str | None, progress: bool
) -> None:
    job = runner.job
    with closing(OracleCache()) as cache:
        batches = _batches_left(job, journal, cache)
        results = _play(runner, batches, jobs, scheduler)
        total = len(job.controllers) * sum(len(arena.chosen) for arena in job.arenas)
        with (
            progress_bar("Episodes played", total, show=progress) as advance,
            closing(results),  # an error of the journal must end the workers too
        ):
            advance(total - sum(map(len, batches)))
            for game, outcome in results:
                journal[game] = outcome
                if job.controllers[game.controller] == ORACLE:
                    cache.keep(job.arenas[game.arena], game.episode, outcome)
                advance(1, game.controller)


def _play(
    runner: Runner, batches: list[list[Game]], jobs: int, scheduler: str | None
) -> Generator[tuple[Game, Outcome], None, None]:
    if scheduler is not None:
        yield from play_on_cluster(runner.job, batches, scheduler)
    elif jobs > 1:
        yield from play_on_cores(runner.job, batches, jobs)
    else:
        yield from ((game, runner.play(game)) for batch in batches for game in batch)


def _batches_left(job: Job, journal: Journal, cache: OracleCache) -> list[list[Game]]:
    batches = []
    for index, arena in enumerate(job.arenas):
        size = max(BATCH_STEPS // arena.plant.task().episode_steps, 1)
        for name, controller in job.controllers.items():
            left = []
            for game in (Game(index, name, episode) for episode in arena.chosen):
                if game in journal:
                    continue
                if controller == ORACLE and (known := cache.find(arena, game.episode)):
                    journal[game] = known
                else:
                    left.append(game)
            batches += [left[start : start + size] for start in range(0, len(left), size)]
    return batches
