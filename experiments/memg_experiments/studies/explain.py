"""Playing a controller, `mpc` and the oracle, in order to explain the controller's gap."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines import Oracle
from memg_baselines.episode import replay
from memg_baselines.milp.plan import WITHIN_GAP
from memg_env import InputError, Plant
from memg_env.forecasts.kinds import ForecasterLike
from memg_env.plant.file import PlantLike, load_plant
from memg_env.utils.errors import check_at_least
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.forecasters import forecast_facts
from memg_experiments.evaluation.job import (
    EpisodeKey,
    EpisodeResult,
    EvaluationSet,
    Job,
    measured_set,
)
from memg_experiments.evaluation.naming import name_runs
from memg_experiments.evaluation.run_options import Control, configure
from memg_experiments.evaluation.runner import SAVING_GAP, Runner
from memg_experiments.evaluation.scoreboard import BestKnownCosts
from memg_experiments.evaluation.workers import complete
from memg_experiments.explanation.explanation import YARDSTICK, Explanation


def explain(
    plant: PlantLike,
    controller: Any,
    *,
    episode: int | None = None,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    progress: bool = False,
    time_limit_s: float | None = None,
    forecaster: ForecasterLike | None = None,
    control: str | Sequence[str] | None = None,
) -> Explanation:
    """Divide a controller's gap to the optimum among the steps and the devices that it drives.

    ## Arguments
    - `plant`: a `Plant`, a name or a path.
    - `controller`: one, as `benchmark` takes it. Or what was played already: a whole episode's
      table, or a list of them. Those bring their own series, and `mpc` does not play them.
    - `episode`: the number of one episode within the split. None is those that `benchmark` plays.
    - `split`: "train", "validation" or "test".
    - `episodes`: the most episodes to play, spread evenly over the split. None is all of an
      unbroken plant's runs, and otherwise up to a year of hours.
    - `seed`: picks those episodes and the actions of "random".
    - `jobs`: how many processes play episodes.
    - `progress`: whether to show progress on standard error.
    - `time_limit_s`: the oracle's time limit for each episode. None is its default.
    - `forecaster`: the forecast that the controller and `mpc` are shown. None is the plant's own.
    - `control`: further converters and supplies that the controller may drive, as "all" or their
      names. None leaves them to the env.
    """
    check_at_least(
        episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1), time_limit_s=(time_limit_s, 0)
    )
    if episode is not None and episodes is not None:
        raise InputError("give either `episode`, which is one's number, or `episodes`, a count")
    (site,), config = configure([load_plant(plant)], forecaster=forecaster, control=control)
    tables = controller if isinstance(controller, list) else [controller]
    if tables and all(isinstance(table, pd.DataFrame) for table in tables):
        return _of_tables(site, tables, config.control, time_limit_s)

    name, named = _with_yardstick(controller)
    eval_set = measured_set(site, split, episodes, seed)
    if episode is not None:
        eval_set = EvaluationSet(site, eval_set.episodes, [eval_set.episodes.check(episode)])
    job = Job([eval_set], named, seed, time_limit_s, config=config)
    results: dict[EpisodeKey, EpisodeResult] = {}
    with closing(Runner(job)) as runner:
        runner.check_named()
        complete(runner, results, jobs, None, progress)

    env, best = job.env(0), BestKnownCosts(job, results, 0)
    own = [results[EpisodeKey(0, name, number)] for number in eval_set.chosen]
    played = {
        each: [replay(env, k, results[EpisodeKey(0, each, k)].actions) for k in eval_set.chosen]
        for each in {name, YARDSTICK}
    }
    facts = {"split": split, "episodes": eval_set.chosen, "days": eval_set.total_days}
    return Explanation(
        site,
        name,
        played[name],
        [replay(env, k, best.result(k).actions) for k in eval_set.chosen],
        played[YARDSTICK],
        control=config.control if any(result.used_control for result in own) else None,
        facts=facts | forecast_facts([site]),
        warnings=[*best.warnings, *(own[0].warnings.values() if name != ORACLE else ())],
    )


def _with_yardstick(controller: Any) -> tuple[str, dict[str, Any]]:
    """The controller's name, and all that has to play."""
    named, runs = name_runs(controller)
    names = [name for name in named if name not in ("idle", ORACLE)]
    if runs or len(names) > 1 or isinstance(controller, list | tuple):
        raise InputError("controller: explain takes one at a time; benchmark compares several")
    name = names[0] if names else ORACLE if controller == ORACLE else "idle"
    own = named[name]
    if name == YARDSTICK and own != YARDSTICK:
        name = f"your {name}"
    return name, {name: own, YARDSTICK: YARDSTICK, ORACLE: ORACLE}


def _of_tables(
    plant: Plant, tables: list[pd.DataFrame], control: Control, time_limit_s: float | None
) -> Explanation:
    if not all(isinstance(table.index, pd.DatetimeIndex) for table in tables):
        raise InputError("an episode's table must be indexed by its time")
    oracle = Oracle(plant, time_limit_s=time_limit_s, saving_gap=SAVING_GAP * plant.is_unbroken)
    solutions = [oracle.solve(table) for table in tables]
    for table, best in zip(tables, solutions, strict=True):
        needed = table.reindex(columns=best.table.columns).astype(float)
        for column in needed.columns[~np.isfinite(needed.to_numpy()).all(axis=0)]:
            raise InputError(f"an episode's table needs a number in each row of {column!r}")
    return Explanation(
        plant,
        "the table",
        [table.select_dtypes("number") for table in tables],
        [best.table for best in solutions],
        control=control,
        warnings=[line for s in solutions if s.status != WITHIN_GAP for line in s.warnings],
    )
