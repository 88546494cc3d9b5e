"""The benchmark: how far each controller is from the optimum."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import Any

from memg_env.forecasts.kinds import ForecasterLike
from memg_env.plant.file import PlantLike
from memg_env.utils.errors import InputError, check_at_least
from memg_env.utils.files import check_writable
from memg_experiments.evaluation.controllers import default_controllers
from memg_experiments.evaluation.forecasters import forecast_facts
from memg_experiments.evaluation.job import EpisodeResults, Job, logged_set, measured_set, with_log
from memg_experiments.evaluation.naming import name_runs
from memg_experiments.evaluation.plants import gather_plants
from memg_experiments.evaluation.result import FILES, BenchmarkResult
from memg_experiments.evaluation.resume import resumable_results
from memg_experiments.evaluation.run_options import (
    configure,
)
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.workers import complete, suitable_jobs, usable_cores
from memg_experiments.logs.measurements import LogLike
from memg_experiments.logs.site_log import LOG


def benchmark(
    plant: PlantLike | Sequence[PlantLike] = "building",
    controllers: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    split: str | None = None,
    episodes: int | None = None,
    seed: int = 0,
    jobs: int | None = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    time_limit_s: float | None = None,
    forecaster: ForecasterLike | None = None,
    control: str | Sequence[str] | None = None,
    log: LogLike | None = None,
) -> BenchmarkResult:
    """Score controllers between idle (0) and the perfect-foresight oracle (1).

        score = (idle's cost − cost) / (idle's cost − the oracle's cost)

    The costs are summed over the episodes, which on an unbroken plant are its runs.
    Idle and the oracle always run.

    A controller is a baseline's name, "file.py:Name", "module:Name", the path of a saved policy, a
    class that is built from the task, or an object with `act` or `predict`. A name may end in
    options, as in "p-efficient(confidence=0.75)".

    ## Arguments
    - `plant`: a `Plant`, a name or a path. With a list, or a family such as "campus", a score is
      the mean of the plants'.
    - `controllers`: a list of controllers, or a dict that names them. Several seeds of one method
      share a row if they are a list in that dict, or a pattern such as `"runs/*/policy.npz"`. None
      is the quick baselines and the plant's shipped policies.
    - `split`: "train", "validation" or "test"; with a `log`, also "all". None is "test"; or if the
      log has no test day, "validation" and then "all".
    - `episodes`: the most measured episodes to play on each plant, spread evenly over the split.
      None is all of an unbroken plant's runs, and otherwise up to 8,784 steps, a year of hours.
    - `seed`: picks those episodes and the actions of "random".
    - `jobs`: how many processes play episodes and draw the report. It changes no score. None is one
      for each core, up to 8; but only one plays if the run is short, or has a controller that is
      not a baseline.
    - `scheduler`: the address of a Dask scheduler to play on. None plays on this machine.
    - `out`: a folder to save the result in; the same call then resumes after any failure. None
      saves no result.
    - `progress`: whether to show progress on standard error.
    - `time_limit_s`: the oracle's time limit for each episode. None is 60 s, and for a run 60 s
      for each 31 days.
    - `forecaster`: the forecast that controllers are shown: a built-in one's name, a `Forecaster`
      class, or "file.py:Name". None is the plant's own, and a policy that was trained on another is
      then refused.
    - `control`: further converters and supplies that controllers may drive, as "all" or their
      names. None leaves them to the env. So do idle, the baselines and policies trained without it,
      so that scores compare with those of any other run.
    - `log`: what the site really did, as a path or a DataFrame with columns of the episode table.
      It is scored as the row "log". All rows then play the days that it covers, from its levels.
      A log that the plant cannot explain raises `InputError`. None scores no log.
    """
    check_at_least(
        episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1), time_limit_s=(time_limit_s, 0)
    )
    folder = None if out is None else Path(out)
    if folder is not None:
        check_writable(folder, FILES)
    plants, config = configure(gather_plants(plant), forecaster=forecaster, control=control)
    if controllers is None:
        first, *others = (default_controllers(each.task()) for each in plants)
        controllers = [name for name in first if all(name in names for names in others)]
    named, runs = name_runs(controllers)
    if log is None:
        eval_sets = [measured_set(each, split or "test", episodes, seed) for each in plants]
    elif len(plants) > 1:
        raise InputError("log: it is the record of one site, so give one plant")
    elif LOG in named or LOG in runs:
        raise InputError(f"the log's row is called {LOG!r}; give that controller another name")
    else:
        eval_sets = [logged_set(plants[0], log, split, episodes, seed)]
        named = with_log(named, eval_sets[0])
    job = Job(eval_sets, named, seed, time_limit_s, runs, config)
    with closing(Runner(job)) as runner:
        runner.check_named()
        store: AbstractContextManager[EpisodeResults] = (
            resumable_results(runner, folder, FILES, _settings(job)) if folder else nullcontext({})
        )
        with store as results:
            complete(runner, results, jobs or suitable_jobs(job), scheduler, progress)
            result = BenchmarkResult(job, results, jobs or usable_cores())
            if folder:
                result.save(folder)
    return result


def _settings(job: Job) -> dict[str, Any]:
    eval_set, *others = job.eval_sets
    return {
        "plant": " ".join(plant.fingerprint for plant in job.plants),
        "forecaster's code": forecast_facts(job.plants).get("forecaster_digest"),
        "split": eval_set.episodes.split,
        "episodes": [each.chosen for each in job.eval_sets] if others else eval_set.chosen,
        "seed": job.seed,
    }
