import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    JobsOption,
    JsonOption,
    OutOption,
    PlantArgument,
    SchedulerOption,
    SplitOption,
    interval,
    number,
    print_table,
    resumable,
)


def benchmark(
    plant: PlantArgument = "building",
    controller: Annotated[
        list[str] | None,
        typer.Option(
            help="idle, random, rule, p-efficient, mpc, stochastic-mpc, ppo, imitation, oracle, "
            "file.py:Name, module:Name, policy.npz or model.zip (which runs the code in it). "
            "Repeat it for several; idle and oracle always run."
        ),
    ] = None,
    split: SplitOption = "test",
    episodes: Annotated[
        int | None, typer.Option(help="How many, spread over the split; by default up to a year.")
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the episodes and the intervals.")] = 0,
    jobs: JobsOption = 1,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Score controllers between idle (0) and the perfect-foresight optimum (1)."""
    from memg_experiments import benchmark as run
    from memg_experiments.output import as_json, fresh_folder
    from memg_experiments.scoring.result import FILES

    folder = out or fresh_folder("benchmark")
    options: dict[str, Any] = {"split": split, "episodes": episodes, "seed": seed, "jobs": jobs}
    with resumable(folder):
        result = run(plant, controller, **options, scheduler=scheduler, out=folder, progress=True)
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
    count = summary["episodes"]
    episodes = f"{count} {summary['split']} episode{'s' * (count > 1)}"
    print(f"{summary['plant']}: {episodes}; cost and penalty are means per episode")
    print_table(
        ["controller", "cost", "gap", "score", "95% interval", "penalty kWh", "ms/decision"],
        (
            [
                name,
                f"{row['cost']:,.2f}",
                number(row["gap"], "z.2%"),
                number(row["score"], "z.3f"),
                interval(row),
                f"{row['penalty_kwh']:.2f}",
                f"{row['decision_ms']:.3f}",
            ]
            for name, row in summary["controllers"].items()
        ),
    )
    for name, row in summary["controllers"].items():
        if "coverage" in row:
            print(
                f"{name} planned for {row['planned_cost']:,.2f} and paid {row['cost']:,.2f}; "
                f"{row['coverage']:.1%} of the days covered its point."
            )
        if row.get("bound", row["cost"]) < row["cost"] - 1e-6 * abs(row["cost"]) - 1e-6:
            print(f"{name} hit its time limit; the true optimum is at least {row['bound']:,.2f}.")
