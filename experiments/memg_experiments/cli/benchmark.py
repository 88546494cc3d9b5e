import math
import re
import sys
from contextlib import redirect_stdout
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    ControlOption,
    ForecasterOption,
    JsonOption,
    OutOption,
    SchedulerOption,
    TimeLimitOption,
    introduce_all,
    print_forecast,
    print_frame,
    print_warnings,
    resumable,
)

STEPS = "steps"  # the folder


def benchmark(
    plant: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="PLANT",
            help="One or several: a bundled plant (building by default), a downloaded one, a "
            "family such as campus or citylearn, or a plant file.",
        ),
    ] = None,
    controller: Annotated[
        list[str] | None,
        typer.Option(
            help="idle, random, self-consumption, rule, p-efficient, mpc, stochastic-mpc, ppo, "
            "imitation, learned, oracle, file.py:Name, module:Name, policy.npz or model.zip "
            "(which runs the code in it). "
            'Options follow a name, as in "p-efficient(confidence=0.75)". '
            'NAME=… names the row, and the files of a pattern share one: "PPO=runs/*/policy.npz". '
            "Repeat it for several; idle and oracle always run."
        ),
    ] = None,
    log: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="What the site really did, with columns such as battery.charge_kw. It is scored "
            "as the row log, and all rows play its days from its levels.",
        ),
    ] = None,
    split: Annotated[
        str | None,
        typer.Option(help="train, validation or test (the default); with --log, also all."),
    ] = None,
    episodes: Annotated[
        int | None,
        typer.Option(
            help="How many, spread over the split; by default all runs, or a year of episodes."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(help="Picks the episodes.")] = 0,
    forecaster: ForecasterOption = None,
    control: ControlOption = None,
    jobs: Annotated[
        int | None,
        typer.Option(
            help="Local processes to use. By default, a long run of baselines alone plays on each "
            "core, up to 8, and any other run on one."
        ),
    ] = None,
    scheduler: SchedulerOption = None,
    time_limit: TimeLimitOption = None,
    out: OutOption = None,
    steps: Annotated[
        bool,
        typer.Option(
            "--steps", help="Also write every step that each controller played, to steps/NAME.csv."
        ),
    ] = False,
    json: JsonOption = False,
) -> None:
    """Score controllers between idle (0) and the perfect-foresight optimum (1)."""
    from memg_env.utils.files import check_writable
    from memg_experiments import benchmark as run
    from memg_experiments.evaluation.result import FILES
    from memg_experiments.utils.output import as_json, fresh_folder

    plants = plant or ["building"]
    introduce_all(plants)
    folder = out or fresh_folder("benchmark")
    options: dict[str, Any] = {"split": split, "episodes": episodes, "seed": seed, "jobs": jobs}
    options |= {"scheduler": scheduler, "time_limit_s": time_limit, "forecaster": forecaster}
    options |= {"control": control, "log": log}
    if steps:
        check_writable(folder, [STEPS])
    with resumable(folder):
        result = run(plants, controller, **options, out=folder, progress=True)
    written = [*FILES, *(_write_steps(result, folder) if steps else ())]
    summary = result.to_dict()
    if json:
        print(as_json(summary), end="")
    else:
        _print_summary(summary)
    with redirect_stdout(sys.stderr if json else sys.stdout):
        if summary["split"] == "all":
            print("These days include those on which forecasts and policies were fitted.")
        elif not summary["held_out"] and split != "train":
            bare = [name for name, site in summary.get("sites", {}).items() if not site["held_out"]]
            for name in bare or ["The plant"]:
                print(f"{name} declares no splits: these episodes are also the training data.")
        print(f"Wrote {', '.join(written)} to {folder}")


def _write_steps(result: Any, folder: Path) -> list[str]:
    """A file's name has the letters and digits of its controller's, and a number if they repeat."""
    from memg_env.utils.files import write_files
    from memg_experiments.utils.output import as_csv

    files: list[str] = []
    for name in result.played:
        stem = re.sub(r"[^\w.-]+", "_", name).strip("._")[-100:]
        choices = (f"{stem}{f'-{k}' * (k > 1)}.csv" for k in count(1))
        files.append(next(c for c in choices if c.casefold() not in map(str.casefold, files)))
        write_files(folder / STEPS, {files[-1]: as_csv(result.steps(name), float_format="%.12g")})
    return [f"{STEPS}/{file}" for file in files]


def _print_log(log: dict[str, Any]) -> None:
    print(f"How well the plant file explains {log['source']}:")
    print()
    for name, row in log["powers"].items():
        print(
            f"  {name}: {row['logged_kwh']:,.0f} kWh logged, of which the plant file cannot "
            f"replay {row['not_replayed_kwh']:,.0f}"
        )
    for name, row in log["levels"].items():
        if not math.isnan(row["drift_per_day"]):
            print(
                "  {}: its level drifts by {drift_per_day:+z,.2f} {unit} a day, and is "
                "{distance:,.2f} {unit} from the replay's on average".format(name, **row)
            )
    for name, row in log["meters"].items():
        print(
            "  {}: the meter has {logged_kwh:z,.0f} kWh and the balance {balance_kwh:z,.0f}; "
            "step by step they differ by {error_share:.1%} of the energy".format(name, **row)
        )
    for name, row in log["efficiencies"].items():
        print("  {}: {log:.3f} in the log, {plant_file:.3f} in the plant file".format(name, **row))
    print("", *log["notes"], sep="\n")


def _print_summary(summary: dict[str, Any]) -> None:
    from memg_experiments.evaluation.tables import plant_table

    sites, rows = summary.get("sites", {}), summary["controllers"]
    if math.isnan(rows["idle"]["cost"]):  # the plants' costs do not add up
        for name, site in sites.items():
            _print_costs({**site, "plant": name, "split": summary["split"]})
    else:
        _print_costs(summary)
    if sites and len(rows) > 2:  # idle and the oracle are 0 and 1
        print_frame(plant_table(summary))
    if "log" in summary:
        _print_log(summary["log"])
    print_forecast(summary)
    for note in summary.get("training_notes", []):
        print(note)
    print_warnings(summary["warnings"])


def _print_costs(summary: dict[str, Any]) -> None:
    from memg_env.utils.text import decimals_for
    from memg_experiments.evaluation.tables import (
        note_on_periods,
        number,
        parts_table,
        summary_extent,
        summary_table,
    )

    money = decimals_for(row["cost"] for row in summary["controllers"].values())
    episodes = summary_extent(summary)
    if sites := summary.get("sites"):
        episodes += f" on {len(sites)} sites, whose scores are averaged"
    cost = f"cost ({summary['currency']})" if "currency" in summary else "cost"
    unit = "totals" if summary["unbroken"] else "means per episode"
    print(f"{summary['plant']}: {episodes}; {cost} and penalty are {unit}")
    print_frame(summary_table(summary))
    parts = parts_table(summary["controllers"])
    if summary["unbroken"] or parts.columns.str.endswith("penalty").any():
        print_frame(parts)
    if note := note_on_periods(summary.get("interval", {}).get("billing_periods", 0)):
        print(note)
    for name, row in summary["controllers"].items():
        if "runs" in row:
            print(
                f"{name} is the mean of {row['runs']} runs, which score from "
                f"{number(row['worst_run'], 'z.3f')} to {number(row['best_run'], 'z.3f')}. "
                "Its interval is over runs and episodes."
            )
        if "coverage" in row:
            print(
                f"{name} planned for {row['planned_cost']:{money}} and paid {row['cost']:{money}}; "
                f"{row['coverage']:.1%} of the days covered its point."
            )
