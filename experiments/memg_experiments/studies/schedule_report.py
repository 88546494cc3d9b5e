"""One episode's schedule, as `memg solve` reports it."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from memg_baselines import Oracle, Solution, SolverError, solve_two_level
from memg_baselines.oracle.episode_choice import episode_or_first
from memg_baselines.p_efficient.calibration import Uncertain
from memg_baselines.p_efficient.day_points import PointKind
from memg_baselines.p_efficient.schedule import PEfficientSolution
from memg_env import InputError, Plant, load_plant
from memg_env.plant.file import PlantLike
from memg_env.utils.files import write_files
from memg_experiments.evaluation.forecasters import forecast_facts, with_forecast
from memg_experiments.utils.output import as_csv, as_json, as_png

FORMAT = 1
FORESIGHT = "perfect foresight"


class Solved(NamedTuple):
    schedule: Solution
    comparisons: dict[str, Any]  # for the report: its bound, its replay, other schedules' costs
    warnings: list[str]
    accounts: pd.DataFrame
    tables: dict[str, pd.DataFrame]  # to draw, by their titles; the schedule's comes first


def files_of(confidence: float | None) -> list[str]:
    played = [] if confidence is None else ["played.csv"]
    return ["solution.json", "schedule.csv", *played, "dispatch.png"]


def solve_episode(
    plant: PlantLike,
    episode: int | None,
    split: str | None,
    *,
    operator: str | None,
    confidence: float | None,
    uncertain: Uncertain,
    point: PointKind,
    forecaster: str | None,
    out: Path | None,
    **options: Any,
) -> dict[str, Any]:
    """Returns solution.json's content. `options` go to `Oracle`."""
    files = files_of(confidence)
    plant = load_plant(plant)
    episode, split = episode_or_first(plant, episode, split)
    if confidence is not None:
        (plant,) = with_forecast([plant], forecaster)
        if operator is not None:
            raise InputError("--two-level knows the whole day, and takes no --confidence")
        oracle = Oracle(plant, **options)
        plan = oracle.solve(episode, split, confidence=confidence, uncertain=uncertain, point=point)
        solved = _p_efficient(plant, plan, point, oracle.solve(episode, split))
    elif forecaster or uncertain or point != "calibrated":
        raise InputError("--uncertain, --point and --forecaster need a --confidence")
    elif operator is None:
        solved = _optimum(plant, Oracle(plant, **options).solve(episode, split))
    else:
        solved = _two_level(plant, operator, episode, split, options)
    if out and operator is None:  # in two levels, no one planner's prices hold
        solved = _with_marginal_prices(solved)
    schedule = solved.schedule
    report = {
        "format": FORMAT,
        "plant": plant.name,
        "split": split,
        "episode": episode,
        "start": f"{schedule.table.index[0]:%Y-%m-%d %H:%M}",
        "days": len(schedule.table) / plant.partition.day_steps,
        "status": schedule.status,
        "cost": schedule.cost,
        **solved.comparisons,
        "penalty_kwh": schedule.penalty_kwh,
        "costs": schedule.costs,
        "warnings": solved.warnings,
    }
    if len(solved.accounts):
        report["hubs"] = solved.accounts.to_dict("index")
    if out:
        write_files(out, dict(zip(files, _contents(plant, report, solved.tables), strict=True)))
    return report


def _with_marginal_prices(solved: Solved) -> Solved:
    title, table = next(iter(solved.tables.items()))
    try:
        priced = pd.concat([table, solved.schedule.marginal_prices], axis=1)
    except SolverError as error:
        warning = f"The marginal prices are left out: {error}."
        return solved._replace(warnings=[*solved.warnings, warning])
    return solved._replace(tables=solved.tables | {title: priced})


def _contents(plant: Plant, report: dict[str, Any], tables: dict[str, pd.DataFrame]) -> list[bytes]:
    """In the order of `files_of`. The optimum beside a plan is only drawn."""
    from memg_env.plot import plot_dispatch  # matplotlib loads slowly

    figure = plot_dispatch(plant.task(None, len(next(iter(tables.values())))), tables)
    if note := report.get("forecast_note"):
        figure.suptitle(note)
    saved = [as_csv(table.reset_index()) for title, table in tables.items() if title != FORESIGHT]
    return [as_json(report).encode(), *saved, as_png(figure)]


def _optimum(plant: Plant, best: Solution) -> Solved:
    accounts = plant.accounts(best.table)
    return Solved(best, _replay_of(best), best.warnings, accounts, {"oracle": best.table})


def _p_efficient(
    plant: Plant, plan: PEfficientSolution, point: PointKind, best: Solution
) -> Solved:
    comparisons = _replay_of(plan) | {
        "confidence": plan.confidence,
        "point": point,
        "uncertain": list(plan.point.columns),
        "coverage": plan.coverage,
        "played_penalty_kwh": float(plan.played["penalty_kwh"].sum()),
        "optimal_cost": best.cost,
        **forecast_facts([plant]),
    }
    tables = {
        f"planned at {plan.confidence:g}": plan.table,
        "played": plan.played,
        FORESIGHT: best.table,
    }
    warnings = plan.warnings + best.warnings
    return Solved(plan, comparisons, warnings, plant.accounts(plan.table), tables)


def _two_level(
    plant: Plant, operator: str, episode: int, split: str, options: dict[str, Any]
) -> Solved:
    turns = solve_two_level(plant, operator, episode, split, **options)
    best = turns.schedule
    # Only the solver's warnings count here: the env would dispatch the hubs as one.
    warnings = [each.warnings[0] for each in (best, turns.central) if each.status != "optimal"]
    comparisons = {"central_cost": turns.central.cost, "distance": turns.distance}
    return Solved(best, comparisons, warnings, turns.accounts, {"two-level": best.table})


def _replay_of(best: Solution) -> dict[str, Any]:
    return {"bound": best.bound, "replayed_cost": best.replayed_cost, "reachable": best.reachable}
