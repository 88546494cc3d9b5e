"""One episode's schedule, as `memg solve` reports it."""

from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from memg_baselines import Oracle, Solution, SolverError, solve_two_level
from memg_env import InputError, Plant, load_plant
from memg_env.files import check_writable, write_files
from memg_env.plant.file import PlantLike
from memg_experiments.forecasts import forecast_facts, with_named_forecast
from memg_experiments.output import as_csv, as_json, as_png

FORMAT = 1


class Solved(NamedTuple):
    schedule: Solution
    checks: dict[str, Any]
    warnings: list[str]
    accounts: pd.DataFrame
    drawn: dict[str, pd.DataFrame]  # tables by their titles


def files_of(confidence: float | None) -> list[str]:
    played = [] if confidence is None else ["played.csv"]
    return ["solution.json", "schedule.csv", *played, "dispatch.png"]


def solve_episode(
    plant: PlantLike,
    episode: int,
    split: str,
    *,
    operator: str | None,
    promise: dict[str, Any],
    forecaster: str | None,
    out: Path | None,
    **options: Any,
) -> dict[str, Any]:
    """Returns solution.json's content. `promise` goes to `solve`, and `options` to `Oracle`."""
    files = files_of(promise["confidence"])
    if out:
        check_writable(out, files)
    plant = load_plant(plant)
    if promise["confidence"] is not None:
        plant = with_named_forecast(plant, forecaster)
        if operator is not None:
            raise InputError("--two-level knows the whole day, and takes no --confidence")
        solved = _p_efficient(plant, Oracle(plant, **options), episode, split, promise)
    elif forecaster or promise["uncertain"] or promise["point"] != "calibrated":
        raise InputError("--uncertain, --point and --forecaster need a --confidence")
    elif operator is None:
        solved = _optimum(plant, Oracle(plant, **options).solve(episode, split))
    else:
        solved = _two_level(plant, operator, episode, split, options)
    best = solved.schedule
    report = {
        "format": FORMAT,
        "plant": plant.name,
        "split": split,
        "episode": episode,
        "start": f"{best.table.index[0]:%Y-%m-%d %H:%M}",
        "status": best.status,
        "cost": best.cost,
        **solved.checks,
        "penalty_kwh": best.penalty_kwh,
        "costs": best.costs,
        "warnings": solved.warnings,
    }
    if len(solved.accounts):
        report["hubs"] = solved.accounts.to_dict("index")
    if out:
        from memg_env.plot import plot_dispatch  # matplotlib loads slowly

        drawn = dict(solved.drawn)
        if operator is None:  # in two levels, no one planner's prices hold
            title = next(iter(drawn))
            try:
                drawn[title] = pd.concat([drawn[title], best.marginal_prices], axis=1)
            except SolverError as error:
                solved.warnings.append(f"The marginal prices are left out: {error}.")
        tables = [as_csv(table.reset_index()) for table in list(drawn.values())[:2]]
        figure = plot_dispatch(plant.task(), drawn)
        if note := report.get("forecast_note"):
            figure.suptitle(note)
        picture = as_png(figure)
        write_files(
            out, dict(zip(files, [as_json(report).encode(), *tables, picture], strict=True))
        )
    return report


def _optimum(plant: Plant, best: Solution) -> Solved:
    accounts = plant.accounts(best.table)
    return Solved(best, _replay_of(best), best.warnings, accounts, {"oracle": best.table})


def _p_efficient(
    plant: Plant, oracle: Oracle, episode: int, split: str, promise: dict[str, Any]
) -> Solved:
    confidence, uncertain, point = (promise[name] for name in ("confidence", "uncertain", "point"))
    plan = oracle.solve(episode, split, confidence=confidence, uncertain=uncertain, point=point)
    best = oracle.solve(episode, split)
    checks = _replay_of(plan) | {
        "confidence": plan.confidence,
        "point": promise["point"],
        "uncertain": list(plan.point.columns),
        "coverage": plan.coverage,
        "played_penalty_kwh": float(plan.played["penalty_kwh"].sum()),
        "optimal_cost": best.cost,
        **forecast_facts([plant]),
    }
    drawn = {
        f"planned at {plan.confidence:g}": plan.table,
        "played": plan.played,
        "perfect foresight": best.table,
    }
    return Solved(plan, checks, plan.warnings + best.warnings, plant.accounts(plan.table), drawn)


def _two_level(
    plant: Plant, operator: str, episode: int, split: str, options: dict[str, Any]
) -> Solved:
    turns = solve_two_level(plant, operator, episode, split, **options)
    best = turns.schedule
    # Only the solver's doubts count here: the env would dispatch the hubs as one.
    warnings = [each.warnings[0] for each in (best, turns.central) if each.status != "optimal"]
    checks = {"central_cost": turns.central.cost, "distance": turns.distance}
    return Solved(best, checks, warnings, turns.accounts, {"two-level": best.table})


def _replay_of(best: Solution) -> dict[str, Any]:
    return {"bound": best.bound, "replayed_cost": best.replayed_cost, "reachable": best.reachable}
