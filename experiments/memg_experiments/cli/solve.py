from typing import Annotated

import typer

from memg_experiments.cli.common import (
    JsonOption,
    OutOption,
    PlantArgument,
    SplitOption,
    TimeLimitOption,
    print_table,
    print_warnings,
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
    time_limit: TimeLimitOption = 60.0,
    two_level: Annotated[
        str | None, typer.Option(metavar="HUB", help="Let the other hubs decide before this one.")
    ] = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find one episode's optimal schedule, and replay it through the env."""
    from memg_env.decimals import decimals_for
    from memg_experiments.output import as_json
    from memg_experiments.solving import FILES, solve_episode

    report = solve_episode(
        plant, episode, split, operator=two_level, out=out, solver=solver, time_limit_s=time_limit
    )
    if json:
        print(as_json(report), end="")
        return
    print("{plant}: {split} episode {episode}, from {start}: {status}".format_map(report))
    money = decimals_for(report["costs"].values())
    rows = [
        (item, cost)
        for item, cost in report["costs"].items()
        if float(f"{cost:{money}}".replace(",", ""))
    ]
    rows += [(label, report[name]) for name, label in TOTALS.items() if name in report]
    print_table(["item", "cost"], ([item, format(cost, money)] for item, cost in rows))
    if hubs := report.get("hubs"):
        accounts = ([hub, *(format(n, money) for n in row.values())] for hub, row in hubs.items())
        print_table(["hub", *next(iter(hubs.values()))], accounts)
    if kwh := report["penalty_kwh"]:
        print(
            f"This schedule leaves {kwh:{decimals_for([kwh])}} kWh unserved, unused or unsettled."
        )
    print_warnings(report["warnings"])
    if out:
        print(f"Wrote {', '.join(FILES)} to {out}")
