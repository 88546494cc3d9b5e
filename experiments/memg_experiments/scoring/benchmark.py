"""The benchmark: how far each controller is from the optimum."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from memg_env import InputError, load_plant
from memg_env.errors import check_at_least
from memg_env.files import check_writable
from memg_env.plant.file import PlantLike
from memg_experiments.scoring.arena import Job, measured_arena
from memg_experiments.scoring.controllers import (
    ORACLE,
    default_controllers,
    identity_of,
    name_controllers,
    pack,
)
from memg_experiments.scoring.engine import complete
from memg_experiments.scoring.result import FILES, BenchmarkResult
from memg_experiments.scoring.runner import Runner
from memg_experiments.scoring.stores import Journal


def benchmark(
    plant: PlantLike = "building",
    controllers: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> BenchmarkResult:
    """Score controllers between idle (0) and the perfect-foresight oracle (1).

    A controller is a baseline's name, "file.py:Name", "module:Name", a saved policy, a class built
    from the task, or an object with `act` or `predict`; a dictionary gives them names. At most
    `episodes` measured episodes are played, spread evenly over the split. With `out`, the result
    is saved there, and the same call resumes after an interruption.
    """
    check_at_least(episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1))
    folder = None if out is None else Path(out)
    if folder is not None:
        check_writable(folder, FILES)
    plant = load_plant(plant)
    named = name_controllers(
        default_controllers(plant.task()) if controllers is None else controllers
    )
    arena = measured_arena(plant, split, episodes, seed)
    with closing(Runner(Job([arena], named, seed))) as trial:  # a wrong one is reported at once
        for name in (
            name
            for name, controller in named.items()
            if isinstance(controller, str | Path) and controller != ORACLE
        ):
            trial.player(0, name)
    job = Job([arena], {n: pack(c) if scheduler else c for n, c in named.items()}, seed)
    settings = {"plant": plant.fingerprint, "split": split, "episodes": arena.chosen, "seed": seed}
    journal = Journal(
        folder, settings | {"controllers": {n: identity_of(c) for n, c in named.items()}}
    )
    try:
        complete(job, journal, jobs, scheduler, progress)
    except InputError:  # a controller has failed: the next run will have another version of it
        journal.discard()
        raise
    result = BenchmarkResult(job, journal)
    if folder is not None:
        result.save(folder)
    journal.discard()
    return result
