"""The tables within a JSON document, wherever they are nested."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from memg_env.importer.table.cells import NUMBER, is_date
from memg_env.importer.table.sheet import check_size

Columns = dict[str, list[Any]]
TIME_KEY = re.compile(r"time|date|stamp|unix|epoch|start|(^|[_.])(end|ts?|from|to|index)$", re.I)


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


def _keyed_by_time(node: dict[str, Any]) -> list[dict[str, Any]] | None:
    if not node or not all(map(is_date, node)):
        return None
    return [{"time": k, **(v if isinstance(v, dict) else {"value": v})} for k, v in node.items()]


def tables_in(
    source: str, node: Any, path: str, beside: dict[str, str]
) -> Iterator[tuple[str, Columns]]:
    """Each table with its path. `beside` gathers the single values that stand outside them."""
    if isinstance(node, dict):
        node = _keyed_by_time(node) or node
    if isinstance(node, dict):
        yield from _in_object(source, _flat(node), path, beside)
    elif all(isinstance(item, list) for item in node):
        if node and any(isinstance(cell, dict) for cell in node[0]):  # pages of records
            yield from tables_in(source, [item for page in node for item in page], path, beside)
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


def _is_series(cell: Any) -> bool:
    return isinstance(cell, list) and any(
        isinstance(item, dict | list) or NUMBER.fullmatch(str(item)) for item in cell
    )


def _in_object(
    source: str, flat: dict[str, Any], path: str, beside: dict[str, str]
) -> Iterator[tuple[str, Columns]]:
    arrays: dict[tuple[str, int], Columns] = defaultdict(dict)
    lists = {key: value for key, value in flat.items() if isinstance(value, list) and value}
    beside |= {key: as_text(value) for key, value in flat.items() if not isinstance(value, list)}
    names = next((lists[k] for k in lists if re.search("(columns|headers?|fields)$", k)), None)
    nested: list[tuple[str, Columns]] = []
    for key, value in lists.items():
        inner = f"{path}.{key}".strip(".")
        if value is names and len(lists) > 1:
            continue
        if names and isinstance(value[0], list) and len(value[0]) == len(names):
            nested.append((inner, _from_rows(source, value, names)))
        elif any(isinstance(item, dict | list) for item in value):
            nested.extend(tables_in(source, value, inner, beside))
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


def as_text(value: Any) -> str:
    return value if isinstance(value, str) else "" if value is None else str(value)
