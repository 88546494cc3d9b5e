import math
import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    ForecasterOption,
    JobsOption,
    JsonOption,
    OutOption,
    PlantArgument,
    SchedulerOption,
    SplitOption,
    TimeLimitOption,
    interval,
    number,
    print_forecast,
    print_table,
    print_warnings,
    resumable,
)


def benchmark(
    plant: PlantArgument = "building",
    controller: Annotated[
        list[str] | None,
        typer.Option(
            help="idle, random, self-consumption, rule, p-efficient, mpc, stochastic-mpc, ppo, "
            "imitation, oracle, file.py:Name, module:Name, policy.npz or model.zip (which runs "
            "the code in it). "
            'Options follow a name, as in "p-efficient(confidence=0.75)". '
            "Repeat it for several; idle and oracle always run."
        ),
    ] = None,
    split: SplitOption = "test",
    episodes: Annotated[
        int | None, typer.Option(help="How many, spread over the split; by default up to a year.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the episodes and the intervals.")] = 0,
    forecaster: ForecasterOption = None,
    jobs: JobsOption = 1,
    scheduler: SchedulerOption = None,
    time_limit: TimeLimitOption = 60.0,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Score controllers between idle (0) and the perfect-foresight optimum (1)."""
    from memg_experiments import benchmark as run
    from memg_experiments.output import as_json, fresh_folder
    from memg_experiments.scoring.result import FILES

    folder = out or fresh_folder("benchmark")
    options: dict[str, Any] = {"split": split, "episodes": episodes, "seed": seed, "jobs": jobs}
    options |= {"scheduler": scheduler, "time_limit_s": time_limit, "forecaster": forecaster}
    with resumable(folder):
        result = run(plant, controller, **options, out=folder, progress=True)
    summary = result.to_dict()
    if json:
        print(as_json(summary), end="")
    else:
        _print_summary(summary)
    with redirect_stdout(sys.stderr if json else sys.stdout):
        if not summary["held_out"] and split != "train":
            print("The plant declares no splits: these episodes are also the training data.")
        print(f"Wrote {', '.join(FILES)} to {folder}")


def _print_summary(summary: dict[str, Any]) -> None:
    from memg_env.decimals import decimals_for

    count = summary["episodes"]
    money = decimals_for(row["cost"] for row in summary["controllers"].values())
    episodes = f"{count} {summary['split']} episode{'s' * (count > 1)}"
    if sites := summary.get("sites"):
        _print_sites(sites)
        episodes += f" on {len(sites)} sites, whose scores are averaged"
    print(f"{summary['plant']}: {episodes}; cost and penalty are means per episode")
    print_forecast(summary)
    days = summary["episode_days"]
    dearest = max(abs(row["cost"]) for row in summary["controllers"].values()) / days
    daily = f"z,.{min(max(6 - math.floor(math.log10(dearest or 1)), 0), 12)}f"
    costs = ["cost", "cost a day"] if days > 1 else ["cost"]
    print_table(
        ["controller", *costs, "gap", "score", "95% interval", "penalty kWh", "ms/decision"],
        (
            [
                name,
                format(row["cost"], money),
                *([format(row["cost"] / days, daily)] if days > 1 else []),
                number(row["gap"], "z.2%"),
                number(row["score"], "z.3f"),
                interval(row) if count > len(sites or [None]) else "-",  # one has no spread
                f"{row['penalty_kwh']:.2f}",
                f"{row['decision_ms']:.3f}",
            ]
            for name, row in summary["controllers"].items()
        ),
    )
    for name, row in summary["controllers"].items():
        if "coverage" in row:
            print(
                f"{name} planned for {row['planned_cost']:{money}} and paid {row['cost']:{money}}; "
                f"{row['coverage']:.1%} of the days covered its point."
            )
    print_warnings(summary["warnings"])


def _print_sites(sites: dict[str, Any]) -> None:
    scores = {
        site: {name: row["score"] for name, row in result["controllers"].items()}
        for site, result in sites.items()
    }
    if names := list(next(iter(scores.values())))[1:-1]:  # idle and the oracle are 0 and 1
        rows = ([site, *(number(row[n], "z.3f") for n in names)] for site, row in scores.items())
        print_table(["score on", *names], rows)
