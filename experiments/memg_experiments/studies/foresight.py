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

from memg_env import InputError, Plant
from memg_env.forecasts.kinds import ForecasterLike, read_choice
from memg_env.plant.file import PlantLike, load_plants
from memg_env.simulator.config import EnvConfig
from memg_env.utils.errors import check_at_least
from memg_env.utils.user_class import UserClass
from memg_experiments.evaluation.controllers import ORACLE
from memg_experiments.evaluation.forecasters import read_forecaster
from memg_experiments.evaluation.job import EpisodeKey, EpisodeResults, Job, measured_set
from memg_experiments.evaluation.naming import name_controllers, name_runs
from memg_experiments.evaluation.plants import joint_name
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.scoreboard import Scoreboard
from memg_experiments.evaluation.workers import complete
from memg_experiments.studies.study import Study, panels, plain

NOTE = "The simulated forecasts and the perfect one are made from the truth."
REFERENCES = {"idle": "idle", ORACLE: ORACLE}  # no forecast changes their costs


def foresight(
    plant: PlantLike = "building",
    controllers: Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    skills: Sequence[float] = (0.25, 0.5, 0.75),
    forecaster: ForecasterLike | Sequence[ForecasterLike] | None = None,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    time_limit_s: float | None = None,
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
    - `forecaster`: a further forecast to score, or a list of them, each as `benchmark` takes it.
      It has no skill in the table, and is a dotted line in the picture. None adds none.
    - `split`: "train", "validation" or "test".
    - `episodes`: how many of each plant to play. None is up to 8,784 steps, a year of hours.
    - `seed`: picks those episodes.
    - `jobs`: how many processes play episodes.
    - `time_limit_s`: the oracle's time limit for each episode. None is its default.
    - `progress`: whether to show progress on standard error.
    """
    check_at_least(
        episodes=(episodes, 1), seed=(seed, 0), jobs=(jobs, 1), time_limit_s=(time_limit_s, 0)
    )
    named, runs = name_runs(["rule", "mpc"] if controllers is None else controllers)
    scored = {name: each for name, each in named.items() if name not in REFERENCES}
    if not scored:
        raise InputError("controllers: name one besides idle and the oracle, which use no forecast")
    plants = load_plants(plant)
    if not any(each.task().forecast_names for each in plants):
        raise InputError(f"{plants[0].name}: all its series are known ahead, so none is forecast")
    forecasts = _forecasts(skills, has_own=any(each.forecasts for each in plants))
    further = _further_forecasts(forecaster, plants, taken=forecasts)
    choices = {name: name for name in forecasts} | further
    forecasts |= dict.fromkeys(further, np.nan)
    eval_sets = [measured_set(each, split, episodes, seed) for each in plants]
    rows = {_row(name, each): scored[name] for name, each in product(scored, forecasts)}
    shared_rows = {
        _row(name, each): [_row(run, each) for run in runs[name]]
        for name, each in product(runs, forecasts)
    }
    # One board for all forecasts, so that they share the optima and are paired.
    whole = Job(eval_sets, name_controllers(rows), seed, time_limit_s, shared_rows)
    results: EpisodeResults = {}
    # The further ones come first, so that a fault in a user's class shows at once.
    for name in [*further, *(each for each in forecasts if each not in further)]:
        _play(whole, choices[name], scored, results, jobs, progress)
    board = Scoreboard(whole, results)
    names = list(replace(whole, controllers=scored, runs=runs).rows)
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


def _further_forecasts(
    given: object, plants: list[Plant], taken: Mapping[str, float]
) -> dict[str, str | UserClass]:
    """By their names, without those that the study has anyway."""
    listed = [] if given is None else given if isinstance(given, list | tuple) else [given]
    further: dict[str, str | UserClass] = {}
    for choice in map(read_forecaster, listed):
        name = read_choice(choice).name
        if str(further.setdefault(name, choice)) != str(choice):
            raise InputError(f"forecaster: two are called {name!r}; rename one")
        for plant in plants:
            plant.with_forecaster(choice)  # which raises if it is of no use there
    return {name: choice for name, choice in further.items() if name not in taken}


def _row(name: str, forecaster: str) -> str:
    return f"{name} on {forecaster}"


def _play(
    whole: Job,
    forecaster: str | UserClass,
    scored: Mapping[str, Any],
    results: EpisodeResults,
    jobs: int,
    progress: bool,
) -> None:
    """Adds one forecast's episodes to the results; the default's include idle and the oracle."""
    eval_sets = [replace(a, plant=a.plant.with_forecaster(forecaster)) for a in whole.eval_sets]
    controllers = {**scored, **(REFERENCES if forecaster == "default" else {})}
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
            row = name if name in REFERENCES else _row(name, read_choice(forecaster).name)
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
        band, color = (rows["skill"], rows["score_low"], rows["score_high"]), lines[-1].get_color()
        axes.fill_between(*band, color=color, alpha=0.15, lw=0)
        others = rows.loc[rows["skill"].isna(), ["forecaster", "score"]].to_numpy()
        for dashes, (forecaster, score) in enumerate(others):
            shown = "own forecast" if forecaster == "default" else forecaster
            style = {"color": color, "dashes": (1 + 3 * dashes, 2)}
            lines.append(axes.axhline(score, **style, label=plain(f"{name},\n{shown}")))
    has_own = scores.loc[scores["forecaster"] == "default", "skill"].isna().any()
    first = "seasonal" if has_own else "default"
    ticks = {0.0: f"0\n{first}", 0.25: "0.25", 0.5: "0.5", 0.75: "0.75", 1.0: "1\nperfect"}
    axes.set_xticks(list(ticks), list(ticks.values()))
    axes.set(xlabel="skill of the simulated forecast", ylabel="score, with its 95% interval")
    axes.set_title(plain(title))
    labels = [line.get_label() for line in lines]  # given outright, or "_mine" would be left out
    axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return figure
