import sys
from contextlib import redirect_stdout
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    EpisodesOption,
    JobsOption,
    JsonOption,
    OutOption,
    PlantArgument,
    SplitOption,
    TimeLimitOption,
    print_forecast,
    print_table,
    print_warnings,
    save_study,
    study_folder,
)


def foresight(
    plant: PlantArgument = "building",
    controller: Annotated[
        list[str] | None,
        typer.Option(help="Any controller of the benchmark; repeat it. rule and mpc by default."),
    ] = None,
    skill: Annotated[
        list[float] | None,
        typer.Option(help="Of a simulated forecast; repeat it. 0.25, 0.5 and 0.75 by default."),
    ] = None,
    forecaster: Annotated[
        list[str] | None,
        typer.Option(metavar="CHOICE", help="A further forecast, such as file.py:Name; repeat it."),
    ] = None,
    split: SplitOption = "test",
    episodes: EpisodesOption = None,
    seed: Annotated[int, typer.Option(help="Picks the episodes.")] = 0,
    jobs: JobsOption = 1,
    time_limit: TimeLimitOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Score controllers on ever better forecasts, from the default to a perfect one."""
    from memg_env.plant.downloaded import sites_of
    from memg_env.plant.file import is_plant_name
    from memg_experiments import foresight as run

    with study_folder("foresight", out, "scores.csv", "gaps.csv") as folder:
        options: dict[str, Any] = {"split": split, "episodes": episodes, "seed": seed, "jobs": jobs}
        options |= {"time_limit_s": time_limit} | ({"skills": skill} if skill else {})
        with redirect_stdout(sys.stderr):  # a controller's prints must not spoil --json
            study = run(plant, controller, **options, forecaster=forecaster, progress=True)
        if not json:
            sites = sites_of(plant) if is_plant_name(plant) else []
            _print_study(study.to_dict(), has_spread=study.figures["episodes"] > max(len(sites), 1))
        save_study(study, folder, json)


def _print_study(study: dict[str, Any], has_spread: bool) -> None:
    from memg_experiments.evaluation.tables import interval, number

    count = study["episodes"]
    print(f"{study['plant']}: {count} {study['split']} episode{'s' * (count > 1)}")
    print_forecast(study)
    print_table(
        ["controller", "forecast", "score", "95% interval"],
        (
            [
                row["controller"],
                row["forecaster"],
                number(row["score"], "z.3f"),
                interval(row) if has_spread else "-",
            ]
            for row in study["scores"]
        ),
    )
    print_table(
        ["controller", "gap to the oracle", "closed by a perfect forecast", "share"],
        (
            [
                row["controller"],
                number(row["gap"], "z.3f"),
                number(row["gain"], "z.3f"),
                number(row["share"], "z.0%"),
            ]
            for row in study["gaps"]
        ),
    )
    print_warnings(study["warnings"])
