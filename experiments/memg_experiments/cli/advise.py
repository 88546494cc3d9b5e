import csv
import gc
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from memg_experiments.cli.common import ControlOption, JsonOption, PlantArgument, print_table

if TYPE_CHECKING:
    from memg_experiments.advice.advice import Advice

PLAN_ROWS, PLAN_COLUMNS = 24, 4
NEGLIGIBLE = 1e-5  # of the largest power


def advise(
    plant: PlantArgument,
    state: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="The measured state, as JSON or CSV; - reads stdin."),
    ] = None,
    forecasts: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Your forecasts, as a table like the plant's series."),
    ] = None,
    controller: Annotated[
        str, typer.Option(help="A baseline, a saved policy, or your own as file.py:Name.")
    ] = "mpc",
    control: ControlOption = None,
    template: Annotated[
        bool, typer.Option("--template", help="Print a state to fill in, as CSV or with --json.")
    ] = False,
    json: JsonOption = False,
) -> None:
    """Give a controller's next setpoints from a measured state. It talks to no device."""
    from memg_env import InputError
    from memg_env.utils.collector import no_collection
    from memg_experiments.advice import advice
    from memg_experiments.utils.output import as_json

    if template == (state is not None):
        raise InputError("give either --state FILE, or --template to see what it holds")
    if state is None:
        meanings = advice.template(plant)
        if json:
            print(as_json(dict.fromkeys(meanings)), end="")
        else:
            rows = [("name", "value", "meaning"), *((n, "", text) for n, text in meanings.items())]
            csv.writer(sys.stdout, lineterminator="\n").writerows(rows)
        return
    with no_collection(), redirect_stdout(sys.stderr):  # a user's controller may print
        result = advice.advise(plant, state, controller, forecasts=forecasts, control=control)
        gc.freeze()  # or the exit would search all of the solver's models
    if json:
        print(as_json(result.to_dict()), end="")
        return
    print(f"{controller}, for the step from {result.situation.time:%a %Y-%m-%d %H:%M}:")
    _print_setpoints(result)
    _print_plan(result)
    for note in result.notes:
        print(f"Note: {note}.")


def _print_setpoints(result: "Advice") -> None:
    from memg_env.utils.text import decimals_for

    powers = result.setpoints
    least_kw = NEGLIGIBLE * max(map(abs, powers.values()))
    shown = {name: kw for name, kw in powers.items() if abs(kw) > least_kw}
    form = decimals_for(shown.values())
    print_table(
        ["power", "kW"], ([n.removesuffix("_kw"), format(kw, form)] for n, kw in shown.items())
    )
    print("All other powers are 0.")


def _print_plan(result: "Advice") -> None:
    """A day of the imports and the levels, in at most 24 rows. The JSON has all of it."""
    if result.plan is None:
        return
    day_steps = max(map(len, result.situation.outlook.values()), default=PLAN_ROWS)
    plan = result.plan.iloc[: day_steps : -(-day_steps // PLAN_ROWS)]
    endings = ("import_kw", "energy_kwh", "temperature_c", "charging_kw", "output_kw")
    names = [name for end in endings for name in plan if str(name).endswith(end)]
    names = [name for name in names if plan[name].round(3).nunique() > 1][:PLAN_COLUMNS]
    if names:
        print("Its plan, with the levels after each step; --json has all of it:")
        rows = plan[names].itertuples()
        print_table(
            ["time", *map(str, names)],
            ([f"{t:%a %H:%M}", *(f"{v:z,.1f}" for v in values)] for t, *values in rows),
        )
