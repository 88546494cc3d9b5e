"""The options and the printing that commands share."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text


def introduce(plant: str) -> str:
    """Every command says what one must know to read a downloaded plant's figures."""
    from memg_env.plant.downloaded import note_on
    from memg_env.plant.file import is_plant_name

    if is_plant_name(plant) and (note := note_on(plant)):
        print(note, file=sys.stderr)
    return plant


def introduce_all(plants: Sequence[str]) -> None:
    for one_of_its_family in {name.partition("/")[0]: name for name in plants}.values():
        introduce(one_of_its_family)


PlantArgument = Annotated[
    str,
    typer.Argument(
        metavar="PLANT",
        help="A bundled plant such as building, a downloaded one such as solar-home or "
        "citylearn/1, or a plant file.",
        callback=introduce,
    ),
]
SplitOption = Annotated[str, typer.Option(help="train, validation or test.")]
EpisodesOption = Annotated[
    int | None, typer.Option(help="How many, spread over the split; by default up to a year.")
]
ForecasterOption = Annotated[
    str | None,
    typer.Option(
        metavar="CHOICE",
        help='default, persistence, none, yesterday, perfect, "simulated(skill=0.6)", or your '
        "own class as file.py:Name. Without it, the plant's own.",
    ),
]
ControlOption = Annotated[
    list[str] | None,
    typer.Option(
        metavar="DEVICES",
        help="Converters and supplies that controllers may drive too: all, or names such as a,b.",
    ),
]
JobsOption = Annotated[int, typer.Option(help="Local processes to use.")]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
]
TimeLimitOption = Annotated[
    float | None,
    typer.Option(
        metavar="SECONDS",
        min=0,
        help="The oracle's, for an episode; or inf. By default 60, for a run 60 a month.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON alone on standard output.")]
OutOption = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="The folder for the results; none is overwritten."),
]


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """The first column is text, and the others are numbers. No cell is ever cut short."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index, title in enumerate(header):
        table.add_column(Text(title), justify="right" if index else "left")
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=1000).print(table)


def print_frame(frame: Any, form: str = "z,.2f") -> None:
    """A DataFrame, with its floats in that `form`."""
    from memg_experiments.evaluation.tables import number

    def cell(value: object) -> str:
        return number(value, form) if isinstance(value, float) else str(value)

    rows = ([str(label), *map(cell, values)] for label, *values in frame.itertuples())
    print_table([frame.index.name or "", *map(str, frame.columns)], rows)


def print_forecast(result: dict[str, Any]) -> None:
    """Prints a result's notes on its forecast and on its `control`, if it has them."""
    for note in ("forecast_note", "control_note"):
        if note in result:
            print(result[note])


def print_warnings(warnings: Iterable[str], to_stderr: bool = False) -> None:
    for line in warnings:
        print(f"Warning: {line}", file=sys.stderr if to_stderr else sys.stdout)


@contextmanager
def resumable(folder: Path) -> Iterator[None]:
    """Keeps users' prints off standard output, and says how to go on after a failure."""
    from memg_env import InputError
    from memg_env.utils.text import shell_quote
    from memg_experiments.user_code.loading import UserCodeError

    is_new = not folder.exists()
    try:
        with redirect_stdout(sys.stderr):
            yield
    except BaseException as error:
        is_refusal = isinstance(error, InputError) and not isinstance(error, UserCodeError)
        if folder.exists() and (is_new or not is_refusal):
            hint = f"repeat the command with --out {shell_quote(folder)}"
            print(f"Finished episodes are kept. To go on, {hint}", file=sys.stderr)
        raise


def print_ranges(series: dict[str, dict[str, float]]) -> None:
    rows = ([name, *(f"{value:,.4g}" for value in ends.values())] for name, ends in series.items())
    print_table(["series", "lowest", "mean", "highest"], rows)


def study_folder(command: str, out: Path | None, *tables: str) -> AbstractContextManager[Path]:
    """Locked before the study runs, so that its work is not lost to a file that exists."""
    from memg_experiments.utils.output import fresh_folder, locked_folder

    return locked_folder(out or fresh_folder(command), ["study.json", "study.png", *tables])


def save_study(study: Any, folder: Path, json: bool) -> None:
    """Also says where, and prints the JSON if that was asked for."""
    from memg_experiments.utils.output import as_json

    study.save(folder)
    typer.echo(f"Wrote the tables and study.png to {folder}", err=json)
    if json:
        print(as_json(study.to_dict()), end="")
