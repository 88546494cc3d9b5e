from typing import Annotated

import typer

from memg_experiments.cli.common import (
    JsonOption,
    OutOption,
    PlantArgument,
    SplitOption,
    print_table,
)

FILES = ("solution.json", "schedule.csv", "dispatch.png")


def solve(
    plant: PlantArgument,
    episode: Annotated[int, typer.Option(help="Which episode of the split, from 0.")] = 0,
    split: SplitOption = "test",
    solver: Annotated[str | None, typer.Option(help="Another solver that Pyomo can find.")] = None,
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", min=0)] = 60.0,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find one episode's optimal schedule, and replay it through the env."""
    from memg_baselines import Oracle
    from memg_env import MicrogridEnv
    from memg_env.files import check_writable, write_files
    from memg_experiments.output import as_csv, as_json, as_png
    from memg_experiments.scoring.runner import replay

    if out:
        check_writable(out, FILES)
    env = MicrogridEnv(plant, split=split)
    best = Oracle(env.plant, solver=solver, time_limit_s=time_limit).solve(episode, split)
    replayed_cost = float(replay(env, episode, best.actions)["cost"].sum())
    start = f"{best.table.index[0]:%Y-%m-%d %H:%M}"
    report = as_json(
        {
            "format": 1,
            "plant": env.plant.name,
            "split": split,
            "episode": episode,
            "start": start,
            "status": best.status,
            "cost": best.cost,
            "bound": best.bound,
            "replayed_cost": replayed_cost,
            "penalty_kwh": best.penalty_kwh,
            "costs": best.costs,
        }
    )
    if out:
        from memg_env.plot import plot_dispatch

        figure = plot_dispatch(env.task, {"oracle": best.table})
        contents = report.encode(), as_csv(best.table.reset_index()), as_png(figure)
        write_files(out, dict(zip(FILES, contents, strict=True)))
    if json:
        print(report, end="")
        return
    print(f"{env.plant.name}: {split} episode {episode}, from {start}: {best.status}")
    items = {item: cost for item, cost in best.costs.items() if abs(cost) >= 0.005}
    totals = {"total": best.cost, "proven bound": best.bound, "replayed in the env": replayed_cost}
    print_table(
        ["item", "cost"],
        ([item, f"{cost:,.2f}"] for item, cost in [*items.items(), *totals.items()]),
    )
    if best.penalty_kwh > 1e-6:
        print(f"Even the optimum leaves {best.penalty_kwh:,.2f} kWh unserved, unused or unsettled.")
    if out:
        print(f"Wrote {', '.join(FILES)} to {out}")
