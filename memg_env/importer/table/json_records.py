"""JSON and JSON lines: lists of records or of rows, arrays of columns, or values keyed by time."""

import json
import re
from collections import defaultdict
from typing import Any

import pandas as pd

from memg_env.importer.table.cells import NUMBER, is_date
from memg_env.importer.table.json_shapes import TIME_KEY, Columns, as_text, tables_in
from memg_env.importer.table.sheet import Sheet, check_size, stacked
from memg_env.importer.values.units import header_unit
from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit

BEGINNING = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{\]"]|-?[\d.]+\s*,))')
LONG_ARRAY = re.compile(rf"[\[{{][^\[\]{{}}]{{{MAX_ROWS},}}")
UNIT_KEY = re.compile(r"(?:(.*?)[_. ]?)(?:units?(?:_?of_?measure(?:ment)?)?|uom|einheit)", re.I)
NO_VALUES = ("time", "interval")  # their units say nothing about the values
ZONE_KEY = re.compile(r"(.*\.)?(time[_ ]?zone|tz)(_?(name|id))?", re.I)


def read_json(source: str, text: str, is_list: bool = False) -> Sheet | None:
    if not BEGINNING.match(text):
        return None
    check_limit(f"{source}: rows", max(text.count("{"), text.count("[")), MAX_ROWS)
    check_limit(f"{source}: cells", text.count(","), MAX_CELLS)
    for array in LONG_ARRAY.finditer(text):
        check_limit(f"{source}: rows", text.count(",", *array.span()) + 1, MAX_ROWS)
    tables: dict[str, list[Columns]] = defaultdict(list)
    beside: dict[str, str] = {}
    try:
        document = _parse(source, text)
        document = _without_details(document) if is_list else document
        for path, columns in tables_in(source, document, "", beside):
            tables[path].append(columns)
    except RecursionError:
        raise InputError(f"{source}: the JSON is nested too deeply") from None
    if not tables:
        raise InputError(f"{source}: the JSON holds no list of records, rows or values")
    frames = []
    aliases: dict[str, list[str]] = {}
    for path, parts in tables.items():
        frame = _frame(source, parts)
        prefix = f"{path}." if len(tables) > 1 and path else ""
        units = _units(frame, path, beside)
        names = {key: prefix + key + units.get(key, "") for key in frame.columns}
        for key, name in names.items():
            holder = path.rpartition(".")[2] if key == "value" else key
            aliases[name] = [key, key.rpartition(".")[2], f"{path}.{key}", holder]
        frames.append(frame.rename(columns=names))
    return Sheet(
        source,
        stacked(source, frames),
        decimal=".",
        preamble=[f"{key.rpartition('.')[2]}: {value}" for key, value in beside.items()],
        zone=_zone(frames, beside),
        aliases=aliases,
        is_stacked=len(frames) > 1,
    )


def _zone(frames: list[pd.DataFrame], beside: dict[str, str]) -> str | None:
    stated = {value for key, value in beside.items() if ZONE_KEY.fullmatch(key)}
    for frame in frames:
        stated.update(*(frame[key].unique() for key in frame.columns if ZONE_KEY.fullmatch(key)))
    zones = {zone for zone in stated if re.fullmatch(r"UTC|GMT|[A-Za-z]+/[\w/+-]+", zone)}
    return zones.pop() if len(zones) == 1 else None


def _parse(source: str, text: str) -> Any:
    """Numbers stay text, as in any other table. Several documents in a row make a list."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    documents, place, visible = [], 0, re.compile(r"\S")
    try:
        while start := visible.search(text, place):
            document, place = decoder.raw_decode(text, start.start())
            documents.append(document)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: broken JSON ({error.msg})") from None
    return documents[0] if len(documents) == 1 else documents


def _without_details(node: Any, is_record: bool = False) -> Any:
    """A record with a start and an end is one row, whatever lists it holds."""
    if isinstance(node, list):
        return [_without_details(item, True) for item in node]
    if not isinstance(node, dict):
        return node
    if is_record and sum(isinstance(cell, str) and is_date(cell) for cell in node.values()) > 1:
        return {key: cell for key, cell in node.items() if not isinstance(cell, list)}
    return {key: _without_details(cell) for key, cell in node.items()}


def _frame(source: str, parts: list[Columns]) -> pd.DataFrame:
    counts = [len(next(iter(part.values()), ())) for part in parts]
    keys = dict.fromkeys(key for part in parts for key in part)
    check_size(source, sum(counts), len(keys))
    if not sum(counts):
        raise InputError(f"{source}: there are no rows of data")
    sized = list(zip(parts, counts, strict=True))
    return pd.DataFrame(
        {key: [as_text(c) for part, n in sized for c in part.get(key, [""] * n)] for key in keys},
        dtype=object,
    )


def _units(frame: pd.DataFrame, path: str, beside: dict[str, str]) -> dict[str, str]:
    """As " [unit]", from keys such as unit, price_unit or hourly_units.price; the nearest wins."""
    numeric = [key for key in frame.columns if frame[key].head(50).str.fullmatch(NUMBER).any()]
    values = [key for key in numeric if not TIME_KEY.search(key)]
    plain = [key for key in values if len(values) == 1 or key.casefold() in ("value", "values")]
    units: dict[str, str] = {}
    for key, unit in sorted(beside.items(), key=lambda item: item[0].count(".")):
        parent, _, name = key.rpartition(".")
        if of_table := UNIT_KEY.fullmatch(parent):
            owners = [name] if name != "time" and f"{path}.".startswith(of_table[1]) else []
        elif (about := UNIT_KEY.fullmatch(name)) and about[1].casefold() not in NO_VALUES:
            is_above = f"{path}.".startswith(f"{parent}.".lstrip("."))
            is_meta = re.search("meta|header|info", parent, re.I)
            owners = [k for k in numeric if k.casefold() == about[1].casefold()]
            owners = owners or [k for k in numeric if k == parent.rpartition(".")[2]]
            owners = (owners or ([] if about[1] else plain)) if is_above or is_meta else []
        else:
            continue
        units |= {k: f" [{unit}]" for k in owners if k in numeric and unit and not header_unit(k)}
    return units
