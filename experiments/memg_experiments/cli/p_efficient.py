from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from memg_experiments.cli.common import JsonOption, print_table


class Side(StrEnum):
    LOWER = "lower"
    UPPER = "upper"


def p_efficient(
    history: Annotated[Path, typer.Argument(help="A CSV file with a time column.")],
    column: Annotated[str, typer.Option(metavar="NAME", help="The series, in kW.")],
    confidence: Annotated[float, typer.Option(metavar="P", help="The share of days to cover.")],
    side: Annotated[Side, typer.Option(help="Whether days stay above or below it.")] = Side.LOWER,
    weights: Annotated[
        str | None, typer.Option(metavar="NAME", help="A column with each day's weight.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(help="If local times cross a clock change.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Find the profile that a share of days reach, or stay under, in every step at once."""
    from memg_baselines import p_efficient_point
    from memg_env.data.days import daily_profiles
    from memg_env.data.table import SeriesTable
    from memg_env.plant.series import read_rows
    from memg_experiments.utils.output import as_json

    past = daily_profiles(SeriesTable(read_rows(history, timezone), timezone), column, weights)
    point = p_efficient_point(past.days, confidence, side.value, past.weights)
    if json:
        report = {
            "profile": point.profile.tolist(),
            "coverage": point.coverage,
            "side": point.side,
            "confidence": confidence,
            "step_minutes": past.step_minutes,
            "days": len(past.days),
            "incomplete_days": past.incomplete_days,
        }
        print(as_json(report), end="")
        return
    print(
        f"The {point.side} point of {column} covers {point.coverage:.1%} of {len(past.days)} days"
    )
    minutes = range(past.start_minute, past.start_minute + 24 * 60, past.step_minutes)
    times = [f"{minute // 60 % 24:02}:{minute % 60:02}" for minute in minutes]
    print_table(["time", "kW"], zip(times, (f"{kw:,.2f}" for kw in point.profile), strict=True))
    if past.incomplete_days:
        print(f"Left out {past.incomplete_days} days that lack rows.")
