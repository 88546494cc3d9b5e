"""Playing a controller, `mpc` and the oracle, in order to explain the controller's gap."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines import Oracle, Solution
from memg_baselines.milp.plan import WITHIN_GAP
from memg_baselines.oracle.warm_start import Replay
from memg_env import InputError, Plant
from memg_env.forecasts.kinds import ForecasterLike
from memg_env.model.ledger import episode_table, series_of
from memg_env.plant.file import PlantLike, load_plant
from memg_env.utils.errors import check_at_least
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.forecasters import forecast_facts
from memg_experiments.evaluation.job import (
    EpisodeKey,
    EpisodeResult,
    EvaluationSet,
    Job,
    logged_set,
    measured_set,
    with_log,
)
from memg_experiments.evaluation.naming import name_runs
from memg_experiments.evaluation.run_options import Control, configure
from memg_experiments.evaluation.runner import SAVING_GAP, Runner
from memg_experiments.evaluation.scoreboard import BestKnownCosts
from memg_experiments.evaluation.workers import complete
from memg_experiments.explanation.explanation import YARDSTICK, Explanation, network_of
from memg_experiments.logs.measurements import LogLike
from memg_experiments.logs.site_log import LOG, read_log

STANDARDS = {name: name for name in ("idle", YARDSTICK, ORACLE)}  # that play beside a log


def explain(
    plant: PlantLike,
    controller: Any = None,
    *,
    log: LogLike | None = None,
    episode: int | None = None,
    split: str | None = None,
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
      None takes the `log`.
    - `log`: what the site really did, as `benchmark` takes it. None takes the `controller`.
    - `episode`: the number of one episode within the split. None is those that `benchmark` plays.
    - `split`: "train", "validation" or "test"; with a `log`, also "all". None is "test"; or if the
      log has no test day, "validation" and then "all".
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
    if (controller is None) == (log is None):
        raise InputError("give either a `controller` or a `log`")
    (site,), config = configure([load_plant(plant)], forecaster=forecaster, control=control)
    tables = controller if isinstance(controller, list) else [controller]
    if tables and all(isinstance(table, pd.DataFrame) for table in tables):
        return _of_tables(site, tables, config.control, time_limit_s)

    eval_set = _episodes(site, log, split, episode, episodes, seed)
    name, named = (
        (LOG, with_log(STANDARDS, eval_set)) if eval_set.log else _with_yardstick(controller)
    )
    job = Job([eval_set], named, seed, time_limit_s, config=config)
    results: dict[EpisodeKey, EpisodeResult] = {}
    with closing(Runner(job)) as runner:
        runner.check_named()
        complete(runner, results, jobs, None, progress)

    best, chosen = BestKnownCosts(job, results, 0), eval_set.chosen
    played = {each: {k: results[EpisodeKey(0, each, k)] for k in chosen} for each in named}
    played[ORACLE] = {k: best.result(k) for k in chosen}
    replayed = {
        each: list(job.replayed(0, {k: own.actions for k, own in played[each].items()}).values())
        for each in {name, YARDSTICK, ORACLE}
    }
    facts = {"split": eval_set.episodes.split, "episodes": chosen, "days": eval_set.total_days}
    warnings = best.warnings
    if eval_set.log:
        saving = sum(played["idle"][k].cost - played[ORACLE][k].cost for k in chosen)
        warnings += [*eval_set.log.fit.warnings, *eval_set.log.check_against(saving)]
        facts[LOG] = eval_set.log.facts
    elif name != ORACLE:
        warnings += played[name][chosen[0]].warnings.values()
    controls = (job.control_of(0, *each) for each in played[name].items())
    return Explanation(
        site,
        name,
        replayed[name],
        replayed[ORACLE],
        replayed[YARDSTICK],
        control=next(filter(None, controls), None),
        facts=facts | forecast_facts([site]),
        warnings=warnings,
    )


def _episodes(
    plant: Plant,
    log: LogLike | None,
    split: str | None,
    episode: int | None,
    count: int | None,
    seed: int,
) -> EvaluationSet:
    if episode is not None and count is not None:
        raise InputError("give either `episode`, which is one's number, or `episodes`, a count")
    if log is None:
        found = measured_set(plant, split or "test", count, seed)
    else:
        found = logged_set(plant, log, split, count, seed)
    if episode is None:
        return found
    episode = found.episodes.check(episode)
    if log is None:
        return replace(found, chosen=[episode])
    if episode not in found.chosen:
        raise InputError(f"episode: the log does not cover episode {episode}")
    # Read again, so that its doubts are those of this episode alone.
    own = read_log(plant, log, split, lambda covered: [episode])
    return EvaluationSet(plant, own.episodes, [episode], own)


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
        [_as_played(plant, *each) for each in zip(tables, solutions, strict=True)],
        control=control,
        warnings=[line for s in solutions if s.status != WITHIN_GAP for line in s.warnings],
    )


def _as_played(plant: Plant, table: pd.DataFrame, best: Solution) -> pd.DataFrame:
    """The solver's own table may raise a meter, such as a month's peak, long before it has to."""
    network = network_of(plant, table)
    inputs, replay = series_of(network, table), Replay(network, len(table))
    plan = replay.run(network.series(inputs), network.initial_levels, best.actions)
    return episode_table(network, inputs, plan.record)
