"""JSON and JSON lines: lists of records or of rows, arrays of columns, or values keyed by time."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import pandas as pd

from memg_env.data.units import header_unit
from memg_env.importer.grid import NUMBER, is_date
from memg_env.importer.sheet import Sheet, check_size, stacked
from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit

Columns = dict[str, list[Any]]
TIME_KEY = re.compile(r"time|date|stamp|unix|epoch|start|(^|[_.])(end|ts?|from|to|index)$", re.I)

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
        for path, columns in _tables_in(source, document, "", beside):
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


def _tables_in(
    source: str, node: Any, path: str, beside: dict[str, str]
) -> Iterator[tuple[str, Columns]]:
    """Each table with its path. `beside` gathers the single values that stand outside them."""
    if isinstance(node, dict):
        node = _keyed_by_time(node) or node
    if isinstance(node, dict):
        yield from _in_object(source, _flat(node), path, beside)
    elif all(isinstance(item, list) for item in node):
        if node and any(isinstance(cell, dict) for cell in node[0]):  # pages of records
            yield from _tables_in(source, [item for page in node for item in page], path, beside)
        elif node:
            yield path, _from_rows(source, node, None)
    elif records := [_flat(item) for item in node if isinstance(item, dict)]:
        keys = dict.fromkeys(key for record in records for key in record)
        check_size(source, len(records), len(keys))
        columns = {key: [record.get(key) for record in records] for key in keys}
        lists = {key: cells for key, cells in columns.items() if list in set(map(type, cells))}
        # A record with a time of its own may still hold a short list, such as of flags.
        if not any(map(_is_series, (cell for cells in lists.values() for cell in cells))):
            yield path, {key: cells for key, cells in columns.items() if key not in lists}
            return
        for record in records:
            own: dict[str, str] = {}
            for inner, table in list(_in_object(source, record, path, own)):
                count = len(next(iter(table.values())))
                outer = {f"parent.{k}" if k in table else k: [v] * count for k, v in own.items()}
                yield inner, table | outer
    else:
        yield path, {path.rpartition(".")[2] or "value": node}


def _keyed_by_time(node: dict[str, Any]) -> list[dict[str, Any]] | None:
    if not node or not all(map(is_date, node)):
        return None
    return [{"time": k, **(v if isinstance(v, dict) else {"value": v})} for k, v in node.items()]


def _in_object(
    source: str, flat: dict[str, Any], path: str, beside: dict[str, str]
) -> Iterator[tuple[str, Columns]]:
    arrays: dict[tuple[str, int], Columns] = defaultdict(dict)
    lists = {key: value for key, value in flat.items() if isinstance(value, list) and value}
    beside |= {key: _as_text(value) for key, value in flat.items() if not isinstance(value, list)}
    names = next((lists[k] for k in lists if re.search("(columns|headers?|fields)$", k)), None)
    nested: list[tuple[str, Columns]] = []
    for key, value in lists.items():
        inner = f"{path}.{key}".strip(".")
        if value is names and len(lists) > 1:
            continue
        if names and isinstance(value[0], list) and len(value[0]) == len(names):
            nested.append((inner, _from_rows(source, value, names)))
        elif any(isinstance(item, dict | list) for item in value):
            nested.extend(_tables_in(source, value, inner, beside))
        else:
            parent, _, name = inner.rpartition(".")
            arrays[parent, len(value)][name] = value
    # One array of times may serve the tables beside it that have none.
    lent = set()
    for inner, table in nested:
        place = path, len(next(iter(table.values()), ()))
        times = {k: v for k, v in arrays.get(place, {}).items() if TIME_KEY.search(k)}
        if times and not any(map(TIME_KEY.search, table)):
            table = {f"time ({key})": cells for key, cells in times.items()} | table
            lent |= {place} if len(times) == len(arrays[place]) else set()
        yield inner, table
    yield from ((place[0], columns) for place, columns in arrays.items() if place not in lent)


def _as_text(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None else str(value)


def _from_rows(source: str, rows: list[list[Any]], names: list[Any] | None) -> Columns:
    width = max(map(len, rows))
    check_size(source, len(rows), width)
    if names is None and len(rows) > 1 and not any(re.match(r"-?\d", str(c)) for c in rows[0]):
        names, rows = rows[0], rows[1:]
    known = [str(n.get("name", n) if isinstance(n, dict) else n) for n in names or ()]
    if not known and width == 2:
        known = ["time", "value"]
    known += [str(place + 1) for place in range(len(known), max(width, 1))]
    known = [f"#{i + 1} {name}" if known.count(name) > 1 else name for i, name in enumerate(known)]
    return {
        name: [row[i] if i < len(row) else None for row in rows] for i, name in enumerate(known)
    }


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested objects give dotted keys. One that is keyed by time becomes a list of records."""
    flat = {}
    for key, value in record.items():
        if not isinstance(value, dict):
            flat[prefix + key] = value
        elif records := _keyed_by_time(value):
            flat[prefix + key] = records
        elif value and all(map(str.isdigit, value)):  # keyed by row number, as pandas writes it
            flat[prefix + key] = list(value.values())
        else:
            flat |= _flat(value, f"{prefix}{key}.")
    return flat


def _is_series(cell: Any) -> bool:
    return isinstance(cell, list) and any(
        isinstance(item, dict | list) or NUMBER.fullmatch(str(item)) for item in cell
    )


def _frame(source: str, parts: list[Columns]) -> pd.DataFrame:
    counts = [len(next(iter(part.values()), ())) for part in parts]
    keys = dict.fromkeys(key for part in parts for key in part)
    check_size(source, sum(counts), len(keys))
    if not sum(counts):
        raise InputError(f"{source}: there are no rows of data")
    sized = list(zip(parts, counts, strict=True))
    return pd.DataFrame(
        {key: [_as_text(c) for part, n in sized for c in part.get(key, [""] * n)] for key in keys},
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


def _zone(frames: list[pd.DataFrame], beside: dict[str, str]) -> str | None:
    stated = {value for key, value in beside.items() if ZONE_KEY.fullmatch(key)}
    for frame in frames:
        stated.update(*(frame[key].unique() for key in frame.columns if ZONE_KEY.fullmatch(key)))
    zones = {zone for zone in stated if re.fullmatch(r"UTC|GMT|[A-Za-z]+/[\w/+-]+", zone)}
    return zones.pop() if len(zones) == 1 else None
