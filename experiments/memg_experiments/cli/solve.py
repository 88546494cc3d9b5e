from contextlib import nullcontext
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    ForecasterOption,
    JsonOption,
    OutOption,
    PlantArgument,
    TimeLimitOption,
    print_forecast,
    print_table,
    print_warnings,
)
from memg_experiments.cli.confidence import PointChoice, PointOption, UncertainOption

EpisodeOption = Annotated[
    int | None, typer.Option(help="Which episode of --split, from 0; by default the first.")
]
EpisodeSplitOption = Annotated[
    str | None, typer.Option(help="train, validation or test; test if there is no --episode.")
]
TOTALS = {
    "cost": "total",
    "bound": "proven bound",
    "replayed_cost": "replayed in the env",
    "central_cost": "central optimum",
    "distance": "distance from it",
}
PLAN_TOTALS = {
    "cost": "planned",
    "replayed_cost": "played on what really came",
    "optimal_cost": "with perfect foresight",
}


def solve(
    plant: PlantArgument,
    episode: EpisodeOption = None,
    split: EpisodeSplitOption = None,
    solver: Annotated[str | None, typer.Option(help="Another solver that Pyomo can find.")] = None,
    time_limit: TimeLimitOption = None,
    two_level: Annotated[
        str | None, typer.Option(metavar="HUB", help="Let the other hubs decide before this one.")
    ] = None,
    confidence: Annotated[
        float | None,
        typer.Option(metavar="P", help="Plan a day ahead, on the p-efficient point, instead."),
    ] = None,
    uncertain: UncertainOption = None,
    point: PointOption = PointChoice.CALIBRATED,
    forecaster: ForecasterOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find one episode's optimal or p-efficient schedule, and play it in the env."""
    from memg_env.utils.text import decimals_for
    from memg_experiments.studies.schedule_report import files_of, solve_episode
    from memg_experiments.utils.output import as_json, locked_folder

    with locked_folder(out, files_of(confidence)) if out else nullcontext():
        report = solve_episode(
            plant,
            episode,
            split,
            operator=two_level,
            confidence=confidence,
            uncertain=",".join(uncertain) if uncertain else None,
            point=point.value,
            forecaster=forecaster,
            out=out,
            solver=solver,
            time_limit_s=time_limit,
        )
    if json:
        print(as_json(report), end="")
        return
    days = f"{report['days']:,.0f} days " * (report["days"] > 1.5)
    print("{plant}: {split} episode {episode}, {0}from {start}: {status}".format(days, **report))
    money = decimals_for(report["costs"].values())
    rows = [
        (item, cost)
        for item, cost in report["costs"].items()
        if float(f"{cost:{money}}".replace(",", ""))  # not 0 as it is printed
    ]
    totals = TOTALS if confidence is None else PLAN_TOTALS
    rows += [(label, report[name]) for name, label in totals.items() if name in report]
    print_table(["item", "cost"], ([item, format(cost, money)] for item, cost in rows))
    if hubs := report.get("hubs"):
        accounts = ([hub, *(format(n, money) for n in row.values())] for hub, row in hubs.items())
        print_table(["hub", *next(iter(hubs.values()))], accounts)
    if report.get("uncertain"):
        _print_promise(report)
    for subject, name in ("This schedule", "penalty_kwh"), ("Playing it", "played_penalty_kwh"):
        if kwh := report.get(name):
            print(
                f"{subject} leaves {kwh:{decimals_for([kwh])}} kWh unserved, unused or unsettled."
            )
    print_warnings(report["warnings"])
    if out:
        print(f"Wrote {', '.join(files_of(confidence))} to {out}")


def _print_promise(report: dict[str, Any]) -> None:
    share = report["coverage"]
    outcome = {0: "It did not hold", 1: "It held"}.get(share, f"It held on {share:.0%} of the days")
    print(
        f"Planned on the {report['point']} point of {', '.join(report['uncertain'])}, "
        f"at a confidence of {report['confidence']:g} a day. {outcome}."
    )
    print_forecast(report)
