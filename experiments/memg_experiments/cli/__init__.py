"""The `memg` command. Each command imports what it needs when it runs, so help is instant."""

import io
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from memg_experiments.cli.advise import advise
from memg_experiments.cli.benchmark import benchmark
from memg_experiments.cli.compete import compete
from memg_experiments.cli.confidence import confidence
from memg_experiments.cli.dataset import dataset
from memg_experiments.cli.explain import explain
from memg_experiments.cli.foresight import foresight
from memg_experiments.cli.import_ import import_
from memg_experiments.cli.p_efficient import p_efficient
from memg_experiments.cli.site import check, init
from memg_experiments.cli.solve import solve
from memg_experiments.cli.speed import speed
from memg_experiments.cli.studies import flexibility, reproduce, size
from memg_experiments.cli.tariff import tariff
from memg_experiments.cli.train import train

app = typer.Typer(
    help="Simulate a multi-energy microgrid, solve it exactly, and score controllers on it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    benchmark,
    explain,
    compete,
    init,
    import_,
    tariff,
    check,
    solve,
    advise,
    p_efficient,
    confidence,
    train,
    dataset,
    foresight,
    flexibility,
    size,
    reproduce,
    speed,
):
    name = command.__name__.strip("_").replace("_", "-")
    app.command(name, short_help=str(command.__doc__).splitlines()[0])(command)  # not cut short


@app.callback()
def _load_plugins(
    plugin: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE.py", help="Run a file that defines device types, first."),
    ] = None,
) -> None:
    for path in plugin or ():
        from memg_experiments.user_code.loading import attributed_to, import_by_name

        with attributed_to(f"plugin {path}"):
            import_by_name(path)


def main(arguments: Sequence[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # its encoding may lack a letter of a user's name
            stream.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="memg")
    except (ValueError, RuntimeError) as error:
        from memg_baselines import SolverError
        from memg_env import InputError

        if not isinstance(error, InputError | SolverError):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
