"""Score against forecast skill: how much of the gap to the oracle is foresight."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from memg_env import InputError
from memg_env.plant.file import PlantLike, load_plants
from memg_env.simulator.config import EnvConfig
from memg_env.utils.errors import check_at_least
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.job import EpisodeKey, EpisodeResults, Job, measured_set
from memg_experiments.evaluation.naming import name_controllers, name_runs
from memg_experiments.evaluation.plants import joint_name
from memg_experiments.evaluation.run_options import with_named_forecast
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.evaluation.workers import complete
from memg_experiments.studies.study import Study, panels, plain

NOTE = "All forecasts but the default are simulated: they are made from the truth."
REFERENCES = {"idle": "idle", ORACLE: ORACLE}  # no forecast changes their costs


def foresight(
    plant: PlantLike = "building",
    controllers: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    skills: Sequence[float] = (0.25, 0.5, 0.75),
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    time_limit_s: float = 60.0,
    progress: bool = False,
) -> Study:
    """Score controllers on forecasts from the default to the truth, all on the same episodes.

    The table "scores" has a row for each controller and forecast. "gaps" has what each controller
    gains from a perfect forecast, and that as a share of its gap to a score of 1.

    ## Arguments
    - `plant`: a `Plant`, a name, a path or a family.
    - `controllers`: as `benchmark` takes them. None is "rule" and "mpc".
    - `skills`: those of the simulated forecasts in between, from 0 to 1. A skill is the share of
      the default forecast's squared error that is removed.
    - `split`: "train", "validation" or "test".
    - `episodes`: how many of each plant to play. None is up to 8,784 steps, a year of hours.
    - `seed`: picks those episodes.
    - `jobs`: how many processes play episodes.
    - `time_limit_s`: the oracle's time limit for each episode.
    - `progress`: whether to show progress on standard error.
    """
    check_at_least(
        episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1), time_limit_s=(time_limit_s, 0)
    )
    named, runs = name_runs(["rule", "mpc"] if controllers is None else controllers)
    players = {name: each for name, each in named.items() if name not in REFERENCES}
    if not players:
        raise InputError("controllers: name one besides idle and the oracle, which use no forecast")
    plants = load_plants(plant)
    if not any(each.task().forecast_names for each in plants):
        raise InputError(f"{plants[0].name}: all its series are known ahead, so none is forecast")
    forecasts = _forecasts(skills, has_own=any(each.forecasts for each in plants))
    eval_sets = [measured_set(each, split, episodes, seed) for each in plants]
    rows = {_row(name, each): players[name] for name, each in product(players, forecasts)}
    shared_rows = {
        _row(name, each): [_row(run, each) for run in runs[name]]
        for name, each in product(runs, forecasts)
    }
    # One board for all forecasts, so that they share the optima and are paired.
    whole = Job(eval_sets, name_controllers(rows), seed, time_limit_s, shared_rows)
    results: EpisodeResults = {}
    for forecaster in forecasts:
        _play(whole, forecaster, players, results, jobs, progress)
    board = Scoreboard(whole, results)
    names = list(replace(whole, controllers=players, runs=runs).rows)
    scores, gaps = _scores(board, names, forecasts), _gaps(board, names)
    name = joint_name(plants)
    count = sum(len(eval_set.chosen) for eval_set in eval_sets)
    figures = {"plant": name, "split": split, "seed": seed, "episodes": count}
    figures |= {"forecast_note": NOTE, **board.warning_facts}
    title = f"{name}: {count} {split} episode{'s' * (count > 1)}"
    return Study(figures, {"scores": scores, "gaps": gaps}, _draw(scores, title))


def _forecasts(skills: Sequence[float], has_own: bool) -> dict[str, float]:
    """Each with its skill. That of a plant's own forecast columns is not known."""
    if isinstance(skills, str | Real):
        raise InputError(f"skills: should be a list of numbers, not {skills!r}")
    for skill in skills:
        if not isinstance(skill, Real) or not 0 <= float(skill) <= 1:
            raise InputError(f"skills: each should be from 0 to 1, not {skill!r}")
    first = {"default": np.nan, "simulated(skill=0.0)": 0.0} if has_own else {"default": 0.0}
    between = {f"simulated(skill={s!r})": s for s in sorted(map(float, skills)) if 0 < s < 1}
    return {**first, **between, "perfect": 1.0}


def _row(name: str, forecaster: str) -> str:
    return f"{name} on {forecaster}"


def _play(
    whole: Job,
    forecaster: str,
    players: Mapping[str, Any],
    results: EpisodeResults,
    jobs: int,
    progress: bool,
) -> None:
    """Adds one forecast's episodes to the results; the default's include idle and the oracle."""
    eval_sets = [
        replace(a, plant=with_named_forecast(a.plant, forecaster)) for a in whole.eval_sets
    ]
    controllers = {**players, **(REFERENCES if forecaster == "default" else {})}
    job = replace(
        whole,
        eval_sets=eval_sets,
        controllers=controllers,
        runs={},
        config=EnvConfig(forecaster=forecaster),
    )
    played: EpisodeResults = {}
    with closing(Runner(job)) as runner:
        runner.check_named()
        complete(runner, played, jobs, None, progress)
        for (index, eval_set), name in product(enumerate(eval_sets), controllers):
            row = name if name in REFERENCES else _row(name, forecaster)
            for episode in eval_set.chosen:
                results[EpisodeKey(index, row, episode)] = played[EpisodeKey(index, name, episode)]


def _scores(board: Scoreboard, names: list[str], forecasts: Mapping[str, float]) -> pd.DataFrame:
    rows = [
        {"controller": name, "forecaster": each, "skill": skill, **board.figures(_row(name, each))}
        for name, (each, skill) in product(names, forecasts.items())
    ]
    columns = ["forecaster", "skill", "score", "score_low", "score_high", "cost", "penalty_kwh"]
    return pd.DataFrame(rows).set_index("controller")[columns]


def _gaps(board: Scoreboard, names: list[str]) -> pd.DataFrame:
    rows = {}
    for name in names:
        gap, *_ = board.difference(ORACLE, _row(name, "default"))
        gain, low, high = board.difference(_row(name, "perfect"), _row(name, "default"))
        share = gain / gap if gap > 1e-4 else np.nan  # a smaller gap is rounding
        rows[name] = {"gap": gap, "gain": gain, "gain_low": low, "gain_high": high, "share": share}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("controller")


def _draw(scores: pd.DataFrame, title: str) -> Figure:
    figure, (axes,) = panels(1, 1)
    figure.set_size_inches(7, 4)
    lines = [axes.axhline(1, color="grey", ls="--", label="oracle")]
    for name, rows in scores.groupby("controller", sort=False):
        lines += axes.plot(rows["skill"], rows["score"], "o-", label=plain(name))
        band = rows["skill"], rows["score_low"], rows["score_high"]
        axes.fill_between(*band, color=lines[-1].get_color(), alpha=0.15, lw=0)
        for score in rows.loc[rows["skill"].isna(), "score"]:
            label = f"{plain(name)},\nown forecast"
            lines.append(axes.axhline(score, color=lines[-1].get_color(), ls=":", label=label))
    first = "seasonal" if scores["skill"].isna().any() else "default"
    ticks = {0.0: f"0\n{first}", 0.25: "0.25", 0.5: "0.5", 0.75: "0.75", 1.0: "1\nperfect"}
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set(xlabel="skill of the simulated forecast", ylabel="score, with its 95% interval")
    axes.set_title(plain(title))
    labels = [line.get_label() for line in lines]  # given outright, or "_mine" would be left out
    axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
