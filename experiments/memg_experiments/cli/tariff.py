import sys
from pathlib import Path
from typing import Annotated

import typer


def tariff(
    rate: Annotated[Path, typer.Argument(metavar="RATE.json", help="A rate, or the API's answer.")],
    label: Annotated[str | None, typer.Option(help="Which rate, if the file has several.")] = None,
    supply: Annotated[str, typer.Option(help="The name for the supply.")] = "grid",
    carrier: Annotated[str, typer.Option(help="What it supplies.")] = "electricity",
    hub: Annotated[str | None, typer.Option(help="The hub that it belongs to.")] = None,
    net_metering: Annotated[
        bool | None,
        typer.Option(help="Net exports against imports, or not. By default, as the rate says."),
    ] = None,
    true_up: Annotated[
        bool, typer.Option("--true-up", help="Net over the calendar year, not month by month.")
    ] = False,
    leave_out: Annotated[
        list[str] | None,
        typer.Option(metavar="PARTS", help="The rate's parts to go without, as in ratchet,sell."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write to this new file, and not print.")
    ] = None,
) -> None:
    """Turn a rate of the US Utility Rate Database into plant-file text.

    It stops at parts that it cannot express, until --leave-out names them.
    """
    from memg_env.utils.files import write_files
    from memg_experiments.urdb.convert import convert
    from memg_experiments.urdb.tariff import printable

    text, found = convert(
        rate,
        label=label,
        supply=supply,
        carrier=carrier,
        hub=hub,
        net_metering=net_metering,
        true_up=true_up,
        leave_out=",".join(leave_out or ()).split(","),
    )
    if out is None:
        typer.echo(text.encode(), nl=False)  # TOML is UTF-8, whatever the console's code page
    else:
        write_files(out.parent, {out.name: text.encode()})
        print(f"Wrote {out}. Put it in your plant file, in place of the supply {supply!r}.")
    for note in (*found.warnings, *(f"left out: {note}" for note in found.left_out)):
        print(f"Warning: {printable(note)}.", file=sys.stderr)
