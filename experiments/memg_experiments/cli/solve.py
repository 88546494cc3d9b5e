from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    JsonOption,
    OutOption,
    PlantArgument,
    SplitOption,
    print_frame,
    print_table,
)

FILES = ("solution.json", "schedule.csv", "dispatch.png")
TOTALS = {
    "cost": "total",
    "bound": "proven bound",
    "replayed_cost": "replayed in the env",
    "central_cost": "central optimum",
    "distance": "distance from it",
}


def solve(
    plant: PlantArgument,
    episode: Annotated[int, typer.Option(help="Which episode of the split, from 0.")] = 0,
    split: SplitOption = "test",
    solver: Annotated[str | None, typer.Option(help="Another solver that Pyomo can find.")] = None,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", min=0)] = 60.0,
    two_level: Annotated[
        str | None, typer.Option(metavar="HUB", help="Let the other hubs decide before this one.")
    ] = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find one episode's optimal schedule, and replay it through the env."""
    from memg_baselines import Oracle, solve_two_level
    from memg_env import MicrogridEnv
    from memg_env.files import check_writable, write_files
    from memg_experiments.output import as_csv, as_json, as_png
    from memg_experiments.scoring.runner import replay

    if out:
        check_writable(out, FILES)
    env = MicrogridEnv(plant, split=split)
    options: dict[str, Any] = {"solver": solver, "time_limit_s": time_limit}
    if two_level is None:
        best = Oracle(env.plant, **options).solve(episode, split)
        accounts, replayed = env.plant.accounts(best.table), replay(env, episode, best.actions)
        totals = {"cost": best.cost, "bound": best.bound, "replayed_cost": replayed["cost"].sum()}
    else:
        turns = solve_two_level(env.plant, two_level, episode, split, **options)
        best, accounts = turns.schedule, turns.accounts
        totals = {"cost": best.cost, "central_cost": turns.central.cost, "distance": turns.distance}
    start = f"{best.table.index[0]:%Y-%m-%d %H:%M}"
    report = {
        "format": 1,
        "plant": env.plant.name,
        "split": split,
        "episode": episode,
        "start": start,
    }
    report |= {
        "status": best.status,
        **totals,
        "penalty_kwh": best.penalty_kwh,
        "costs": best.costs,
    }
    if len(accounts):
        report["hubs"] = accounts.to_dict("index")
    if out:
        from memg_env.plot import plot_dispatch

        figure = plot_dispatch(env.task, {"two-level" if two_level else "oracle": best.table})
        contents = as_json(report).encode(), as_csv(best.table.reset_index()), as_png(figure)
        write_files(out, dict(zip(FILES, contents, strict=True)))
    if json:
        print(as_json(report), end="")
        return
    print(f"{env.plant.name}: {split} episode {episode}, from {start}: {best.status}")
    rows = [(item, cost) for item, cost in best.costs.items() if abs(cost) >= 0.005]
    rows += [(TOTALS[name], cost) for name, cost in totals.items()]
    print_table(["item", "cost"], ([item, f"{cost:z,.2f}"] for item, cost in rows))
    if len(accounts):
        print_frame(accounts)
    if best.penalty_kwh > 1e-6:
        print(
            f"Even this schedule leaves {best.penalty_kwh:,.2f} kWh unserved, unused or unsettled."
        )
    if out:
        print(f"Wrote {', '.join(FILES)} to {out}")
