from collections.abc import Sequence
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import (
    JsonOption,
    OutOption,
    PlantArgument,
    print_frame,
    print_warnings,
    save_study,
    study_folder,
)
from memg_experiments.cli.solve import EpisodeOption, EpisodeSplitOption


def flexibility(
    plant: PlantArgument,
    episode: EpisodeOption = None,
    split: EpisodeSplitOption = None,
    carriers: Annotated[tuple[str, str], typer.Option(help="Two that have supplies.")] = (
        "electricity",
        "gas",
    ),
    response: Annotated[bool, typer.Option(help="With or without demand response.")] = True,
    cost_cap: Annotated[
        float | None, typer.Option(metavar="EPSILON", help="Times the optimum, at most.")
    ] = None,
    boundary_hour: Annotated[
        list[int] | None, typer.Option(help="From 0; repeat it for several. 11 by default.")
    ] = None,
    points: Annotated[int, typer.Option(help="On each front of the boundary.")] = 5,
    gap: Annotated[float, typer.Option(help="The relative gap at which a solve may stop.")] = 1e-3,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find how far the plant can move its exchange of electricity and gas, hour by hour."""
    from memg_experiments import flexibility as run

    with study_folder("flexibility", out, "envelope.csv", "boundary.csv") as folder:
        study = run(
            plant,
            episode,
            split=split,
            carriers=carriers,
            response=response,
            cost_cap=cost_cap,
            boundary_hours=boundary_hour or [11],
            points=points,
            gap=gap,
            progress=True,
        )
        save_study(study, folder, json)
    if not json:
        for unit in ("kw", "total_kwh"):
            table = study.tables["envelope"].filter(regex=f"(lowest|optimal|highest)_{unit}$")
            print_frame(table.rename(columns=lambda name: name.replace("_", "\n", 1)), "z,.1f")
        print_frame(study.tables["boundary"], "z,.1f")
        print(f"Each extreme is proven to within {study.figures['largest_gap']:.2%}.")
    print_warnings(study.figures["warnings"], to_stderr=json)


def size(
    plant: PlantArgument = "community",
    typical_days: Annotated[
        int, typer.Option(help="Clusters of days; each load's peak day is added.")
    ] = 24,
    full_year: Annotated[bool, typer.Option("--full-year", help="Use every day instead.")] = False,
    sweep: Annotated[
        str | None,
        typer.Option(metavar="FIELD=A,B,…", help="Also size for these values; FIELD*= multiplies."),
    ] = None,
    time_limit: Annotated[float, typer.Option(help="Seconds for each MILP.")] = 30.0,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Choose the capacities with the least yearly cost, and write the sized plant."""
    from memg_experiments import size as run

    days, swept = None if full_year else typical_days, _parse_sweep(sweep) if sweep else None
    with study_folder(
        "size", out, "sizes.csv", "costs.csv", "sweep.csv", "plant.toml", "plant.csv"
    ) as folder:
        study = run(plant, typical_days=days, sweep=swept, time_limit_s=time_limit, progress=True)
        save_study(study, folder, json)
    if not json:
        _print_sizing(study.figures, study.tables)
    print_warnings(study.figures["warnings"], to_stderr=json)


def _print_sizing(figures: dict[str, Any], tables: dict[str, Any]) -> None:
    from memg_experiments.studies.study import significant

    if not figures["is_proven"]:
        print("NOT A RESULT: these are only the best sizes found so far; see the warning below.")
    for name, table in tables.items():
        largest = table.abs().max(axis=1)
        is_shown = (largest > 1e-7 * largest.max()) | (name != "costs")
        text = table[is_shown].map(significant)
        print_frame(text.assign(gap=table["gap"].map("{:.2%}".format)) if name == "sweep" else text)
    typical, bound = (significant(figures[f"typical_day_{n}"]) for n in ("cost", "bound"))
    verdict = f"they cost {typical}, within {figures['gap']:.2%} of the least"
    if not figures["is_proven"]:
        verdict = f"the least cost lies somewhere between {bound} and {typical}"
    print(
        f"These sizes cost {significant(figures['cost'])} a year. They were chosen on "
        f"{figures['days']} days, on which {verdict}. Those days err by "
        f"{figures['typical_day_error']:+z.2%}."
    )


def reproduce(
    paper: Annotated[
        str,
        typer.Argument(
            help="wang2021, zhao2018, li2023, xiang2020, mansouri, solar-home or tiered-home."
        ),
    ],
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Re-run a paper's case study, and set its printed results beside ours."""
    from memg_experiments import reproduce as run

    with study_folder("reproduce", out, "findings.csv") as folder:
        study = run(paper, progress=True)
        save_study(study, folder, json)
    if not json:
        for name, table in reversed(study.tables.items()):
            if name != "boundary":
                print_frame(table, "z,.6f" if paper == "solar-home" else "z,.2f")  # as published


def _parse_sweep(text: str) -> tuple[str, Sequence[float]]:
    from memg_env import InputError

    path, _, values = text.partition("=")
    try:
        return path, [float(value) for value in values.split(",")]
    except ValueError:
        raise InputError(
            f"--sweep: should be like devices.grid.max_kw=100,200, not {text!r}"
        ) from None
