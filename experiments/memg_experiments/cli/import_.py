from collections.abc import Container, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from memg_experiments.cli.common import JsonOption, print_ranges, print_warnings

WARNING = "Warning: "  # marks the importer's notes that are warnings


def _per_series(help_text: str) -> Any:
    return typer.Option(help=help_text, metavar="[NAME:]VALUE")


def import_(
    files: Annotated[
        list[Path], typer.Argument(help="CSV, xlsx, JSON, XML, Parquet, zip or weather files.")
    ],
    out: Annotated[Path, typer.Option(metavar="SERIES.csv", help="It must not exist yet.")],
    take: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=COLUMN", help="Repeat it; A+B is a sum; FILE:COLUMN picks a file."
        ),
    ] = None,
    timezone: Annotated[
        list[str] | None, _per_series("Such as Europe/Berlin, UTC or UTC-7.")
    ] = None,
    where: Annotated[
        list[str] | None, _per_series("COLUMN=VALUE keeps those rows; * is a wildcard.")
    ] = None,
    unit: Annotated[
        list[str] | None, _per_series("Such as W, kWh, MJ, therm, m3, /MWh, ct/kWh or none.")
    ] = None,
    time: Annotated[
        list[str] | None, _per_series("The column of times; or give a date's, then a time's.")
    ] = None,
    date_order: Annotated[list[str] | None, _per_series("dmy or mdy.")] = None,
    stamps: Annotated[list[str] | None, _per_series("start or end: of the interval.")] = None,
    decimal: Annotated[list[str] | None, _per_series("The decimal mark: . or ,")] = None,
    fill: Annotated[list[str] | None, _per_series("Fill gaps: zero, previous or linear.")] = None,
    max_fill: Annotated[
        list[str] | None,
        _per_series("The share of a series that may be invented; a third by default."),
    ] = None,
    missing: Annotated[
        list[str] | None, _per_series("What stands for no value, such as -999; or none. Repeat it.")
    ] = None,
    cumulative: Annotated[
        list[str] | None,
        _per_series("yes or no: whether the values are a meter's running readings."),
    ] = None,
    calorific_value: Annotated[
        list[str] | None, _per_series("kWh in a cubic metre of gas.")
    ] = None,
    scale: Annotated[list[str] | None, _per_series("A factor on the result, such as -1.")] = None,
    start: Annotated[
        list[str] | None, _per_series("The first row's time, in a file without dates.")
    ] = None,
    interval_minutes: Annotated[int, typer.Option(help="Between the rows of such a file.")] = 60,
    step_minutes: Annotated[
        int | None, typer.Option(help="Of the table; by default the finest step of the series.")
    ] = None,
    trust: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Import it though it looks misread.")
    ] = None,
    since: Annotated[str | None, typer.Option(help="Leave out what is before this date.")] = None,
    until: Annotated[str | None, typer.Option(help="Leave out this date and what follows.")] = None,
    year: Annotated[int | None, typer.Option(help="Where to place a typical year.")] = None,
    sheet: Annotated[
        str | None, typer.Option(help="Of a workbook; or a file of a zip archive.")
    ] = None,
    encoding: Annotated[
        str | None, typer.Option(help="A legacy code page, such as cp1250.")
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE.png", help="Draw what was read.")
    ] = None,
    json: JsonOption = False,
) -> None:
    """Turn meter, price and weather files into one series, on their common steps.

    The options from --timezone to --start hold for all series; as NAME:VALUE, for one.
    """
    from memg_env import InputError, Take, import_series
    from memg_env.importer.formats.files import read_sheet
    from memg_env.utils.files import check_writable, write_files
    from memg_experiments.utils.output import as_csv, as_json, ranges_of

    if not take:
        listed = [read_sheet(path, sheet=sheet, encoding=encoding).contents() for path in files]
        raise InputError(f"say what to import with --take NAME=COLUMN; {'; '.join(listed)}")
    if picture and (picture.suffix.lower() != ".png" or picture.resolve() == out.resolve()):
        raise InputError(f"--picture: should be a .png file of its own, not {picture}")
    for path in filter(None, (out, picture)):
        check_writable(path.parent, [path.name])
    columns = _pairs("--take", take)
    site_zones = _values(timezone, "", columns)  # those without a NAME:
    own_zones = [zone for zone in timezone or () if zone not in site_zones]
    last_wins = {"timezone": own_zones, "unit": unit, "date_order": date_order, "stamps": stamps}
    last_wins |= {"decimal": decimal, "fill": fill, "start": start, "max_fill": max_fill}
    last_wins |= {"cumulative": cumulative, "calorific_value": calorific_value, "scale": scale}
    takes = {}
    for name, column in columns.items():
        given = {option: _values(values, name, columns) for option, values in last_wins.items()}
        fields: dict[str, Any] = {option: values[-1] for option, values in given.items() if values}
        source, _, rest = column.rpartition(":")
        if any(source in (str(path), path.name) for path in files):
            fields["file"], column = source, rest
        fields["where"] = _pairs("--where", _values(where, name, columns))
        fields["missing"] = tuple(_values(missing, name, columns)) or None
        fields["time"] = tuple(_values(time, name, columns))
        fields["trust"] = name in (trust or ())
        takes[name] = Take(column=column, interval_minutes=interval_minutes, **fields)
    table, notes = import_series(
        files,
        takes,
        timezone=site_zones[-1] if site_zones else None,
        step_minutes=step_minutes,
        since=since,
        until=until,
        sheet=sheet,
        encoding=encoding,
        year=year,
    )
    contents = {out: as_csv(table, float_format="%.12g")}
    if picture:
        from memg_experiments.sites.series_picture import series_picture  # matplotlib loads slowly

        contents[picture] = series_picture(table)
    for path, content in contents.items():
        write_files(path.parent, {path.name: content})
    found = {
        "steps": len(table),
        "step_minutes": table.attrs["step_minutes"],
        "first": table["time"].iloc[0],
        "last": table["time"].iloc[-1],
        "series": ranges_of({name: table[name] for name in takes}),
        "notes": [note for note in notes if not note.startswith(WARNING)],
        "warnings": [note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)],
        "files": list(map(str, contents)),
    }
    if json:
        print(as_json(found), end="")
    else:
        _print_import(found)


def _print_import(found: dict[str, Any]) -> None:
    """Warnings come last and apart, where they are seen."""
    print(*found["notes"], sep="\n")
    print_ranges(found["series"])
    print(
        f"Wrote {found['steps']:,} steps of {found['step_minutes']} minutes, "
        f"{found['first']} to {found['last']}, to {' and '.join(found['files'])}"
    )
    if found["warnings"]:
        print()
        print_warnings(found["warnings"])


def _values(given: Sequence[str] | None, name: str, names: Container[str]) -> list[str]:
    """An option's values for all series, then those for the series `name`, as NAME:VALUE."""
    for_all, for_one = [], []
    for value in given or ():
        prefix, colon, rest = value.partition(":")
        if not colon or prefix not in names:
            for_all.append(value)
        elif prefix == name:
            for_one.append(rest)
    return for_all + for_one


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
