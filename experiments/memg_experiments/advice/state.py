"""A measured state as its user wrote it, and the record of what a plant asks of it."""

import csv
import json
import math
import sys
from collections.abc import Iterator, Mapping
from datetime import datetime
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memg_env import InputError
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_PLANT_FILE_BYTES, suggest
from memg_env.utils.files import decode, read_bytes

StateLike = Mapping[str, Any] | str | Path
FLAGS = {"true": True, "on": True, "yes": True, "false": False, "off": False, "no": False}
ROUNDING = 1e-6  # of a range, by which a value may lie outside it
MOST_NAMED = 12


class MeasuredState:
    """Each getter notes its question, and gives a stand-in for an answer that is missing.

    So one pass over an empty state yields the template, and `check` names all that is missing.
    """

    def __init__(self, given: Mapping[str, Any]) -> None:
        self._given: dict[str, Any] = {}
        for name, value in _flattened(given):
            if name in self._given:
                raise InputError(f"state: {name} is given twice")
            self._given[name] = value
        self.meanings: dict[str, str] = {}  # the template
        self._known: set[str] = set()
        self._missing: list[str] = []

    def has(self, name: str) -> bool:
        self._known.add(name)
        return self._given.get(name) is not None

    def under(self, prefix: str) -> list[str]:
        """The names that are given with this prefix."""
        return [name for name in self._given if name.startswith(prefix) and self.has(name)]

    def one_of(self, *names: str) -> str:
        """Of several ways to state one thing, that which is given; or else the first."""
        given = [name for name in names if self.has(name)]
        if len(given) > 1:
            raise InputError(f"state: give only one of {' and '.join(given)}")
        return (*given, *names)[0]

    def get(self, name: str, meaning: str, needed: bool = True) -> Any:
        """None if it is not given. Without a `meaning`, the template leaves it out."""
        if meaning:
            self.meanings[name] = meaning
        if not self.has(name) and needed:
            self._missing.append(name)
        return self._given.get(name)

    def numbers(
        self,
        name: str,
        meaning: str,
        low: float = -math.inf,
        high: float = math.inf,
        needed: bool = True,
    ) -> Floats:
        """A list, or one number as a list."""
        given = self.get(name, meaning, needed)
        values = [] if given is None else list(given) if np.iterable(given) else [given]
        slack = ROUNDING * max((abs(end) for end in (low, high) if math.isfinite(end)), default=0)
        for value in [given] if isinstance(given, str) else values:
            if not isinstance(value, Real | np.bool_) or not math.isfinite(value):
                raise InputError(f"state: {name} should be a number, not {value!r:.40}")
            if not low - slack - 1e-9 <= float(value) <= high + slack:
                span = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
                raise InputError(f"state: {name} should be {span}, not {value:g}")
        return np.array(values, float).clip(low, high)

    def number(
        self,
        name: str,
        meaning: str,
        low: float = -math.inf,
        high: float = math.inf,
        needed: bool = True,
    ) -> float:
        values = self.numbers(name, meaning, low, high, needed)
        if self.has(name) and len(values) != 1:
            raise InputError(f"state: {name} should be one number, not {len(values)}")
        return values.item() if len(values) else min(max(0.0, low), high)

    def flag(self, name: str, meaning: str) -> bool:
        given = self.get(name, meaning)
        value = FLAGS.get(given.lower(), given) if isinstance(given, str) else given
        if np.ndim(value) or value not in (None, 0, 1):
            raise InputError(f"state: {name} should be true or false, not {given!r:.40}")
        return bool(value)

    def time(self, name: str, meaning: str, needed: bool = True) -> pd.Timestamp | None:
        """Only ISO 8601, since 03/04 could be either month."""
        if (given := self.get(name, meaning, needed)) is None:
            return None
        try:
            return pd.Timestamp(datetime.fromisoformat(str(given)))
        except ValueError:
            raise InputError(
                f"state: {name} should be a time like 2027-01-04 08:00, not {given!r:.40}"
            ) from None

    def check(self) -> None:
        for name in self._given:
            if name not in self._known:
                raise InputError(f"state: {name!r} is unknown; {suggest(name, self._known)}")
        if missing := list(dict.fromkeys(self._missing)):
            lines = [f"  {name}: {self.meanings.get(name, '')}".rstrip(": ") for name in missing]
            more = f"\n  and {len(lines) - MOST_NAMED} more" * (len(lines) > MOST_NAMED)
            raise InputError("the state lacks:\n" + "\n".join(lines[:MOST_NAMED]) + more)


def _flattened(given: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in given.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def read_state(source: StateLike) -> MeasuredState:
    """From a dict, or a file of JSON or CSV; "-" is standard input."""
    if isinstance(source, Mapping):
        return MeasuredState(source)
    is_piped = str(source) == "-"
    content = (
        sys.stdin.buffer.read() if is_piped else read_bytes(Path(source), MAX_PLANT_FILE_BYTES)
    )
    text = decode(source, content).strip()
    if not text.startswith(("{", "[")):
        return MeasuredState(_from_table(source, text))
    try:
        given = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}, line {error.lineno}: this is no JSON: {error.msg}") from None
    if not isinstance(given, dict):
        raise InputError(f"{source}: should hold values by name; see memg advise --template")
    return MeasuredState(given)


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = pd.Index([name for name, _ in pairs])
    for name in names[names.duplicated()]:
        raise InputError(f"state: {name} is given twice")
    return dict(pairs)


def _from_table(source: object, text: str) -> dict[str, Any]:
    """A row for each name and its value, as in the template; or a header and one row."""
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    rows = [
        [cell.strip() for cell in row] for row in csv.reader(text.splitlines(), delimiter=delimiter)
    ]
    header, *rows = [row for row in rows if any(row)] or [[]]
    if [cell.lower() for cell in header[:2]] == ["name", "value"]:
        for row in (row for row in rows if any(row[len(header) :])):
            raise InputError(f"{source}: the row of {row[0]} has more cells than the header")
        pairs = [(row[0], "".join(row[1:2])) for row in rows]
    elif len(rows) == 1 and len(rows[0]) == len(header):
        pairs = list(zip(header, rows[0], strict=True))
    else:
        raise InputError(
            f"{source}: should have the columns name and value, or a header and one row; "
            "see memg advise --template"
        )
    return _without_repeats([(name, _cell_value(cell, delimiter)) for name, cell in pairs])


def _cell_value(cell: str, delimiter: str) -> Any:
    """Spaces part the numbers of a list. A file with semicolons has decimal commas."""
    if cell.lower() in FLAGS:
        return FLAGS[cell.lower()]
    plain = cell.replace(",", ".") if delimiter == ";" else cell
    try:
        values = [float(word) for word in plain.strip("[]").replace(", ", " ").split()]
    except ValueError:
        return cell
    return values[0] if len(values) == 1 else values if cell else None
