"""The price of confidence: what the p-efficient schedule promises, pays and keeps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from memg_baselines import Oracle
from memg_baselines.episode import idling, run_episode
from memg_baselines.p_efficient.calibration import Uncertain, all_by_default, supply_kw
from memg_baselines.p_efficient.day_points import PointKind, check_point_options, without_repeats
from memg_env import InputError, MicrogridEnv, load_plant
from memg_env.forecasts.kinds import ForecasterLike
from memg_env.plant.file import PlantLike
from memg_env.utils.errors import check_at_least
from memg_experiments.evaluation.forecasters import forecast_facts, with_forecast
from memg_experiments.evaluation.job import measured_set
from memg_experiments.studies.study import Study, panels, plain
from memg_experiments.utils.progress import progress_bar

CONFIDENCES = (0.5, 0.6, 0.75, 0.9, 0.95)


def price_of_confidence(
    plant: PlantLike = "building",
    confidences: Sequence[float] | None = None,
    *,
    uncertain: Uncertain = None,
    point: PointKind = "calibrated",
    forecaster: ForecasterLike | None = None,
    split: str = "test",
    episodes: int | None = None,
    seed: int = 0,
    time_limit_s: float | None = None,
    progress: bool = False,
) -> Study:
    """Plan the p-efficient schedule at several confidences, and play each on the same episodes.

    The table "confidences" has the means of the planned and the played cost, the share of days that
    the point covered, and the share of episodes that "kept" to their planned cost. The table
    "episodes" has the rows behind those.

    ## Arguments
    - `plant`: a `Plant`, a name or a path.
    - `confidences`: the shares of days on which a plan is to be safe. None is 0.5, 0.6, 0.75, 0.9
      and 0.95.
    - `uncertain`: the series to guard against: "renewables", "loads", "all", or names of devices or
      series. None is "all".
    - `point`: "calibrated", "in-sample" or "cheapest", as in `Oracle.solve`.
    - `forecaster`: the forecast that the plans rest on, as in `benchmark`. None is the plant's own.
    - `split`: "train", "validation" or "test".
    - `episodes`: how many to play. None is up to 8,784 steps, a year of hours.
    - `seed`: picks those episodes.
    - `time_limit_s`: the time limit of each solve. None is the oracle's default.
    - `progress`: whether to show progress on standard error.
    """
    check_at_least(episodes=(episodes, 1), seed=(seed, 0))
    asked = CONFIDENCES if confidences is None else np.ravel(confidences).tolist()
    if not asked:
        raise InputError("confidences: give at least one")
    for confidence in asked:
        check_point_options(confidence, point)
    levels = sorted(set(asked))
    (plant,) = with_forecast([load_plant(plant)], forecaster)
    task, eval_set = plant.task(), measured_set(plant, split, episodes, seed)
    if not (names := list(supply_kw(task, all_by_default(task, uncertain)))):
        raise InputError(f"{plant.name} forecasts no renewable or load, so nothing is uncertain")

    oracle, env = Oracle(plant, time_limit_s=time_limit_s), MicrogridEnv(plant, split=split)
    rows, warnings, unproven = [], [], 0
    with progress_bar("Planning", len(eval_set.chosen), show=progress) as advance:
        for episode in eval_set.chosen:
            best = oracle.solve(episode, split)
            unproven += best.status != "optimal"
            idle_cost = run_episode(env, idling(env), options={"episode": episode}).costs.sum()
            for confidence in levels:
                plan = oracle.solve(
                    episode, split, confidence=confidence, uncertain=uncertain, point=point
                )
                unproven += plan.status != "optimal"
                warnings += plan.point_warnings
                rows.append(
                    {
                        "confidence": confidence,
                        "episode": episode,
                        "planned_cost": plan.cost,
                        "played_cost": plan.replayed_cost,
                        "coverage": plan.coverage,
                        "kept": float(plan.reachable),
                        "penalty_kwh": plan.played["penalty_kwh"].sum(),
                        "optimal_cost": best.cost,
                        "idle_cost": idle_cost,
                    }
                )
            advance(1)
    if unproven:
        warnings.append(
            f"{unproven} of the schedules are not proven optimal; raise the time limit."
        )

    every = pd.DataFrame(rows).set_index("confidence")
    means = every.drop(columns="episode").groupby("confidence").mean()
    figures = {
        "plant": plant.name,
        "split": split,
        "episode_count": len(eval_set.chosen),
        "seed": seed,
        "point": point,
        "uncertain": names,
        **forecast_facts([plant]),
        "optimal_cost": float(means.pop("optimal_cost").iloc[0]),
        "idle_cost": float(means.pop("idle_cost").iloc[0]),
        "warnings": without_repeats(warnings),
    }
    return Study(figures, {"confidences": means, "episodes": every}, _draw(means, figures))


def _draw(means: pd.DataFrame, figures: dict[str, Any]) -> Figure:
    figure, (costs, shares) = panels(1, 2)
    costs.plot(means["planned_cost"], "o-", label="planned")
    costs.plot(means["played_cost"], "s-", label="played")
    costs.axhline(figures["idle_cost"], color="grey", linestyle=":", label="idle")
    costs.axhline(figures["optimal_cost"], color="black", linestyle="--", label="perfect foresight")
    costs.set(xlabel="confidence", ylabel="mean cost of an episode")
    shares.plot(means["coverage"], "o-", color="C2", label="days that the point covered")
    shares.plot(means["kept"], "s-", color="C4", label="planned cost kept")
    shares.plot(means.index, means.index, ":", color="grey", label="confidence asked for")
    shares.set(xlabel="confidence", ylim=(0, 1.03))
    shares.yaxis.set_major_formatter(PercentFormatter(1))
    for panel in (costs, shares):
        panel.legend(frameon=False)
    title = "{plant}: the {point} point, on {episode_count} {split} episodes".format_map(figures)
    figure.suptitle(plain(f"{title}\n{figures.get('forecast_note', '')}".strip()))
    return figure
