from typing import Annotated

import typer

from memg_experiments.cli.common import (
    JsonOption,
    OutOption,
    PlantArgument,
    SplitOption,
    print_table,
)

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
    from memg_experiments.output import as_json
    from memg_experiments.solving import FILES, solve_episode

    report = solve_episode(
        plant, episode, split, operator=two_level, out=out, solver=solver, time_limit_s=time_limit
    )
    if json:
        print(as_json(report), end="")
        return
    print("{plant}: {split} episode {episode}, from {start}: {status}".format_map(report))
    rows = [(item, cost) for item, cost in report["costs"].items() if abs(cost) >= 0.005]
    rows += [(label, report[name]) for name, label in TOTALS.items() if name in report]
    print_table(["item", "cost"], ([item, f"{cost:z,.2f}"] for item, cost in rows))
    if hubs := report.get("hubs"):
        accounts = ([hub, *(f"{n:z,.2f}" for n in row.values())] for hub, row in hubs.items())
        print_table(["hub", *next(iter(hubs.values()))], accounts)
    if (penalty_kwh := report["penalty_kwh"]) > 1e-6:
        print(f"Even this schedule leaves {penalty_kwh:,.2f} kWh unserved, unused or unsettled.")
    if out:
        print(f"Wrote {', '.join(FILES)} to {out}")
