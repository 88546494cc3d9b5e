"""The benchmark: how far each controller is from the optimum."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from memg_env.errors import check_at_least
from memg_env.files import check_writable
from memg_env.plant.file import PlantLike
from memg_experiments.control import read_control
from memg_experiments.forecasts import forecast_facts, with_named_forecast
from memg_experiments.scoring.arena import Job, measured_arena
from memg_experiments.scoring.controllers import default_controllers, identity_of
from memg_experiments.scoring.engine import complete
from memg_experiments.scoring.plants import gather_plants
from memg_experiments.scoring.result import FILES, BenchmarkResult
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.seeds import name_runs
from memg_experiments.scoring.stores import Journal
from memg_experiments.user_code import UserCodeError


def benchmark(
    plant: PlantLike | Sequence[PlantLike] = "building",
    controllers: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    time_limit_s: float = 60.0,
    forecaster: str | None = None,
    control: str | Sequence[str] | None = None,
) -> BenchmarkResult:
    """Score controllers between idle (0) and the perfect-foresight oracle (1).

    `plant` may be a list, or a family such as "campus"; a score is then the mean of the sites'.
    A controller is a baseline's name, "file.py:Name", "module:Name", a saved policy, a class built
    from the task, or an object with `act` or `predict`; a dictionary gives them names. A name may
    end in options, as in "p-efficient(confidence=0.75)". Several seeds of one method share a row if
    they are a list in that dictionary, or a pattern such as "runs/*/policy.npz". At most `episodes`
    measured episodes are played, spread evenly over the split, on each plant. With `out`,
    the result is saved there, and the same call resumes after an interruption. `time_limit_s` is
    the oracle's, for each episode. `forecaster` replaces the plant's own choice of forecast;
    without it, a policy that was trained on another is refused. `control` lets controllers drive
    further converters and supplies: "all", or their names. Idle, the baselines and policies trained
    without it still leave those to the env, so that scores compare with those of any other run.
    """
    check_at_least(
        episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1), time_limit_s=(time_limit_s, 0)
    )
    folder = None if out is None else Path(out)
    if folder is not None:
        check_writable(folder, FILES)
    plants = [with_named_forecast(each, forecaster) for each in gather_plants(plant)]
    if controllers is None:
        first, *others = (default_controllers(each.task()) for each in plants)
        controllers = [name for name in first if all(name in names for names in others)]
    players, runs = name_runs(controllers)
    arenas = [measured_arena(each, split, episodes, seed) for each in plants]
    control = read_control(control, plants)
    job = Job(arenas, players, seed, time_limit_s, runs, control, forecaster is not None)
    with closing(Runner(job)) as runner:
        runner.check_named()
        with closing(Journal(folder, _settings(job) if folder else {})) as journal:
            try:
                complete(runner, journal, jobs, scheduler, progress)
            except UserCodeError:  # the next run will have another version of that controller
                journal.discard()
                raise
            result = BenchmarkResult(job, journal)
            if folder is not None:
                result.save(folder)
            journal.discard()
    return result


def _settings(job: Job) -> dict[str, Any]:
    arena, *others = job.arenas
    return {
        "plant": " ".join(each.plant.fingerprint for each in job.arenas),
        "forecaster": forecast_facts(each.plant for each in job.arenas).get("forecaster"),
        "control": job.control,
        "split": arena.episodes.split,
        "episodes": [each.chosen for each in job.arenas] if others else arena.chosen,
        "seed": job.seed,
        "controllers": {name: identity_of(each) for name, each in job.controllers.items()},
    }
