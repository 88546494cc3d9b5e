from enum import StrEnum
from typing import Annotated

import typer

from memg_experiments.cli.common import (
    EpisodesOption,
    ForecasterOption,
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


class PointChoice(StrEnum):
    CALIBRATED = "calibrated"
    IN_SAMPLE = "in-sample"
    CHEAPEST = "cheapest"


PointOption = Annotated[
    PointChoice, typer.Option(help="Only the calibrated one keeps its confidence on new days.")
]
UncertainOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME",
        help="renewables, loads, all, a device or a series; repeat it for several. By default all.",
    ),
]


def confidence(
    plant: PlantArgument = "building",
    confidence: Annotated[
        list[float] | None,
        typer.Option(metavar="P", help="Repeat it for several; by default from 0.5 to 0.95."),
    ] = None,
    uncertain: UncertainOption = None,
    point: PointOption = PointChoice.CALIBRATED,
    forecaster: ForecasterOption = None,
    split: SplitOption = "test",
    episodes: EpisodesOption = None,
    seed: Annotated[int, typer.Option(help="Fixes the episodes.")] = 0,
    time_limit: TimeLimitOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find what it costs to plan each day at a higher confidence."""
    from memg_env.utils.text import decimals_for
    from memg_experiments import price_of_confidence

    with study_folder("confidence", out, "confidences.csv", "episodes.csv") as folder:
        study = price_of_confidence(
            plant,
            confidence or None,
            uncertain=",".join(uncertain) if uncertain else None,
            point=point.value,
            forecaster=forecaster,
            split=split,
            episodes=episodes,
            seed=seed,
            time_limit_s=time_limit,
            progress=True,
        )
        save_study(study, folder, json)
    if json:
        return
    figures, table = study.figures, study.tables["confidences"]
    money = decimals_for(table["planned_cost"])
    print("{plant}: {episode_count} {split} episodes; costs are means".format_map(figures))
    print_table(
        ["confidence", "planned cost", "played cost", "days covered", "cost kept"],
        (
            [
                f"{p:g}",
                format(planned, money),
                format(played, money),
                f"{covered:.1%}",
                f"{kept:.1%}",
            ]
            for p, planned, played, covered, kept, _ in table.itertuples()
        ),
    )
    print(
        f"Perfect foresight pays {figures['optimal_cost']:{money}}, and idle "
        f"{figures['idle_cost']:{money}}. The point bounds {', '.join(figures['uncertain'])}."
    )
    print_forecast(figures)
    print_warnings(figures["warnings"])
