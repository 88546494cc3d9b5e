from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import JsonOption, PlantArgument, print_table

SHORTAGES_SHOWN = 10


def init(folder: Annotated[Path, typer.Argument(help="Where to write.")] = Path()) -> None:
    """Write a commented plant file and an example series to start from."""
    from memg_experiments.site_setup import write_starter

    print(f"Wrote {', '.join(write_starter(folder))} to {folder}. Next:")
    print(f"  memg check {folder / 'plant.toml'}")


def check(plant: PlantArgument, json: JsonOption = False) -> None:
    """Validate a plant, and say what is in it and where it runs short."""
    from memg_env import load_plant
    from memg_experiments.output import as_json
    from memg_experiments.site_setup import inspect_plant

    found = inspect_plant(load_plant(plant))
    if json:
        print(as_json(found), end="")
        return
    print(f"{found['name']} is a valid plant.")
    print("Devices:", ", ".join(f"{name} ({kind})" for name, kind in found["devices"].items()))
    print("Actions:", ", ".join(found["actions"]) or "none")
    print(f"Series: {found['days']} whole days, from {found['first']} to {found['last']}")
    print("Episodes:", ", ".join(f"{count} {split}" for split, count in found["episodes"].items()))
    _print_ranges(found["series"])
    for line in found["notes"] or ["The series has no gaps."]:
        print(line)
    for line in found["warnings"]:
        print(f"Warning: {line}")
    shortages = sorted(found["shortages"], key=lambda shortage: -shortage["kw"])
    if not shortages:
        print("The plant can serve all demand in every step, even without its stores.")
        return
    print(
        f"Without its stores, the plant falls short of demand {len(shortages):,} times. The worst:"
    )
    rows = ([s["time"], s["carrier"], f"{s['kw']:,.1f}"] for s in shortages[:SHORTAGES_SHOWN])
    print_table(["time", "carrier", "kW short"], rows)


def _each(help_text: str) -> Any:
    return typer.Option(help=help_text, metavar="[NAME:]VALUE")


def import_(
    files: Annotated[list[Path], typer.Argument(help="CSV, TSV, xlsx, Parquet or weather files.")],
    out: Annotated[Path, typer.Option(metavar="SERIES.csv", help="It must not exist yet.")],
    take: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=COLUMN", help="Repeat it; FILE:COLUMN picks a file."),
    ] = None,
    timezone: Annotated[list[str] | None, _each("Such as Europe/Berlin, UTC or UTC-7.")] = None,
    where: Annotated[
        list[str] | None, _each("COLUMN=VALUE keeps those rows; * is a wildcard.")
    ] = None,
    unit: Annotated[
        list[str] | None, _each("W, kW, MW, Wh, kWh, MWh, /MWh, ct/kWh or none.")
    ] = None,
    time: Annotated[
        list[str] | None, _each("The column of times; or give a date's, then a time's.")
    ] = None,
    date_order: Annotated[list[str] | None, _each("dmy or mdy.")] = None,
    stamps: Annotated[list[str] | None, _each("start or end: of the interval.")] = None,
    decimal: Annotated[list[str] | None, _each("The decimal mark: . or ,")] = None,
    fill: Annotated[list[str] | None, _each("Fill gaps: zero, previous or linear.")] = None,
    start: Annotated[
        list[str] | None, _each("The first row's time, in a file without dates.")
    ] = None,
    interval_minutes: Annotated[int, typer.Option(help="Between the rows of such a file.")] = 60,
    step_minutes: Annotated[int, typer.Option(help="Of the series that is written.")] = 60,
    since: Annotated[str | None, typer.Option(help="Leave out what is before this date.")] = None,
    until: Annotated[str | None, typer.Option(help="Leave out this date and what follows.")] = None,
    year: Annotated[int | None, typer.Option(help="Where to place a typical year.")] = None,
    sheet: Annotated[str | None, typer.Option(help="Of a workbook that has several.")] = None,
    encoding: Annotated[
        str | None, typer.Option(help="A legacy code page, such as cp1250.")
    ] = None,
) -> None:
    """Turn meter, price and weather files into one series, on their common steps.

    The options from --timezone to --start hold for all series; as NAME:VALUE, for one.
    """
    from memg_env import InputError, Take, import_series
    from memg_env.files import check_writable, write_files
    from memg_env.reading.sheet import read_sheet
    from memg_experiments.output import as_csv

    if not take:
        found = [
            f"{path} has {read_sheet(path, sheet=sheet, encoding=encoding).names}" for path in files
        ]
        raise InputError(f"say what to import with --take NAME=COLUMN; {'; '.join(found)}")
    check_writable(out.parent, [out.name])
    columns = _pairs("--take", take)
    single = {"timezone": timezone, "unit": unit, "date_order": date_order, "stamps": stamps}
    single |= {"decimal": decimal, "fill": fill, "start": start}
    takes = {}
    for name, column in columns.items():
        fields: dict[str, Any] = {
            o: v[-1] for o, given in single.items() if (v := _values(given, name, columns))
        }
        source, _, rest = column.rpartition(":")
        if any(source in (str(path), path.name) for path in files):
            fields["file"], column = source, rest
        fields["where"] = _pairs("--where", _values(where, name, columns))
        fields["time"] = tuple(_values(time, name, columns))
        takes[name] = Take(column=column, interval_minutes=interval_minutes, **fields)
    options: dict[str, Any] = {
        "since": since,
        "until": until,
        "year": year,
        "sheet": sheet,
        "encoding": encoding,
    }
    zone = [None, *_values(timezone, "", columns)][-1]
    table, notes = import_series(files, takes, timezone=zone, step_minutes=step_minutes, **options)
    write_files(out.parent, {out.name: as_csv(table, float_format="%.12g")})
    print(*notes, sep="\n")
    _print_ranges(
        {
            n: {"lowest": v.min(), "mean": v.mean(), "highest": v.max()}
            for n, v in table.iloc[:, 1:].items()
        }
    )
    first, last = table["time"].iloc[[0, -1]]
    print(f"Wrote {len(table):,} steps of {step_minutes} minutes, {first} to {last}, to {out}")


def _values(given: Sequence[str] | None, name: str, names: Any) -> list[str]:
    """Those for all series, then those for this one."""
    parts = [(value, *value.partition(":")[::2]) for value in given or ()]
    return [value for value, prefix, _ in parts if prefix not in names or ":" not in value] + [
        rest for value, prefix, rest in parts if prefix == name and ":" in value
    ]


def _pairs(option: str, given: Sequence[str]) -> dict[str, str]:
    from memg_env import InputError

    pairs = {
        key.strip(): value.strip() for key, _, value in (each.partition("=") for each in given)
    }
    if len(pairs) < len(given) or not all(pairs) or not all("=" in each for each in given):
        raise InputError(
            f"{option}: write each as NAME=VALUE, with a name of its own; not {list(given)}"
        )
    return pairs


def _print_ranges(series: dict[Any, dict[str, float]]) -> None:
    rows = ([name, *(f"{value:,.4g}" for value in ends.values())] for name, ends in series.items())
    print_table(["series", "lowest", "mean", "highest"], rows)
