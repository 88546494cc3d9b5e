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
        typer.Option(help="Net exports within each month, or not. By default, as the rate says."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write to this new file, and not print.")
    ] = None,
) -> None:
    """Turn a rate of the US Utility Rate Database into plant-file text.

    What it cannot express is named in the text's comments, and on standard error.
    """
    from memg_env.utils.files import write_files
    from memg_experiments.urdb.convert import convert
    from memg_experiments.urdb.text import printable

    text, found = convert(
        rate, label=label, supply=supply, carrier=carrier, hub=hub, net_metering=net_metering
    )
    if out is None:
        print(text, end="")
    else:
        write_files(out.parent, {out.name: text.encode()})
        print(f"Wrote {out}. Put it in your plant file, in place of the supply {supply!r}.")
    for note in found.left_out:
        print(f"Warning: not expressed: {printable(note)}.", file=sys.stderr)
