import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    ControlOption,
    EpisodesOption,
    ForecasterOption,
    JobsOption,
    JsonOption,
    OutOption,
    PlantArgument,
    TimeLimitOption,
    print_forecast,
    print_frame,
    print_table,
)


def explain(
    plant: PlantArgument,
    controller: Annotated[str | None, typer.Option(help="One, named as for benchmark.")] = None,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="What the site really did, in place of a controller."),
    ] = None,
    episode: Annotated[
        int | None, typer.Option(help="Which episode of --split, from 0; by default all.")
    ] = None,
    split: Annotated[
        str | None,
        typer.Option(help="train, validation or test (the default); with --log, also all."),
    ] = None,
    episodes: EpisodesOption = None,
    seed: Annotated[int, typer.Option(help="Picks the episodes.")] = 0,
    forecaster: ForecasterOption = None,
    control: ControlOption = None,
    jobs: JobsOption = 1,
    time_limit: TimeLimitOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Say where a controller loses against the optimum: by device, by hour and by habit."""
    from memg_experiments import explain as run
    from memg_experiments.explanation.explanation import FILES
    from memg_experiments.utils.output import as_json, fresh_folder, locked_folder

    options: dict[str, Any] = {"episode": episode, "split": split, "episodes": episodes}
    options |= {"seed": seed, "jobs": jobs, "time_limit_s": time_limit, "forecaster": forecaster}
    with locked_folder(out or fresh_folder("explain"), FILES) as folder:
        with redirect_stdout(sys.stderr):  # a controller may print
            explanation = run(plant, controller, **options, log=log, control=control, progress=True)
        written = explanation.save(folder)
    report = explanation.to_dict()
    if json:
        print(as_json(report), end="")
    else:
        which = report["split"] + (" episodes" if episode is None else f" episode {episode}")
        days = round(report["days"])
        print(f"{report['plant']}: {days:,} day{'s' * (days != 1)} of {which}; amounts are totals")
        print(explanation)
        _print_tables(report)
        print_forecast(report)
    typer.echo(f"Wrote {', '.join(written)} to {folder}", err=json)


def _print_tables(report: dict[str, Any]) -> None:
    from memg_env.utils.text import decimals_for
    from memg_experiments.explanation.explanation import OPTIMUM, YARDSTICK
    from memg_experiments.explanation.indicators import indicator_table

    rows = {report["controller"]: report}
    if YARDSTICK in report:
        rows[YARDSTICK] = report[YARDSTICK]
    money = decimals_for(row["gap"] for row in rows.values())
    lines = [
        [device, *(format(row["by_device"].get(device, 0), money) for row in rows.values())]
        for device in report["by_device"]
    ]
    total = ["gap", *(format(row["gap"], money) for row in rows.values())]
    print_table(["loss by device", *rows], [*lines, total])
    rows["the optimum"] = report[OPTIMUM]
    print_frame(indicator_table({name: row["indicators"] for name, row in rows.items()}))
