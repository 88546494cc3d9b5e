"""One episode's optimum, as `memg solve` reports it."""

from pathlib import Path
from typing import Any

from memg_baselines import Oracle, solve_two_level
from memg_env import load_plant
from memg_env.files import check_writable, write_files
from memg_env.plant.file import PlantLike
from memg_experiments.output import as_csv, as_json, as_png

FORMAT = 1
FILES = ("solution.json", "schedule.csv", "dispatch.png")


def solve_episode(
    plant: PlantLike,
    episode: int,
    split: str,
    *,
    operator: str | None,
    out: Path | None,
    **options: Any,
) -> dict[str, Any]:
    """Returns solution.json's content. `options` are those of `Oracle`."""
    if out:
        check_writable(out, FILES)
    plant = load_plant(plant)
    if operator is None:
        best = Oracle(plant, **options).solve(episode, split)
        accounts, warnings = plant.accounts(best.table), best.warnings
        checks = {
            "bound": best.bound,
            "replayed_cost": best.replayed_cost,
            "reachable": best.reachable,
        }
    else:
        turns = solve_two_level(plant, operator, episode, split, **options)
        best, accounts = turns.schedule, turns.accounts
        # Only the solver's doubts count here: the env would dispatch the hubs as one.
        warnings = [each.warnings[0] for each in (best, turns.central) if each.status != "optimal"]
        checks = {"central_cost": turns.central.cost, "distance": turns.distance}
    report = {
        "format": FORMAT,
        "plant": plant.name,
        "split": split,
        "episode": episode,
        "start": f"{best.table.index[0]:%Y-%m-%d %H:%M}",
        "status": best.status,
        "cost": best.cost,
        **checks,
        "penalty_kwh": best.penalty_kwh,
        "costs": best.costs,
        "warnings": warnings,
    }
    if len(accounts):
        report["hubs"] = accounts.to_dict("index")
    if out:
        from memg_env.plot import plot_dispatch  # matplotlib loads slowly

        figure = plot_dispatch(plant.task(), {"two-level" if operator else "oracle": best.table})
        contents = as_json(report).encode(), as_csv(best.table.reset_index()), as_png(figure)
        write_files(out, dict(zip(FILES, contents, strict=True)))
    return report
