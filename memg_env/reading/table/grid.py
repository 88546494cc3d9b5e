"""The cells of a CSV or TSV file, row by row."""

import csv
import io
import re
from collections import Counter
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from memg_env.utils.errors import InputError
from memg_env.utils.limits import MAX_CELLS, MAX_ROWS, check_limit

TAB_WIDTH = 8
Rows = list[tuple[int, list[str]]]  # the rows that hold anything, each with its line number


class Grid(NamedTuple):
    source: str
    rows: Rows
    delimiter: str | None  # None in a workbook

    @property
    def decimal(self) -> str | None:
        return "." if self.delimiter in (",", None) else None


class Line(str):
    """A row as text. It keeps its cells, since a row of keys may stand over a row of values."""

    cells: list[str]


def as_lines(rows: Rows) -> list[str]:
    lines = [Line(" ".join(filter(None, cells))) for _, cells in rows]
    for line, (_, cells) in zip(lines, rows, strict=True):
        line.cells = cells
    return [*lines]


def text_rows(path: Path, text: str) -> tuple[Rows, str]:
    """The rows, and the delimiter."""
    check_limit(f"{path}: rows", max(text.count("\n"), text.count("\r")), MAX_ROWS)
    declared = re.match(r'"?sep=(.)', text)
    delimiter = declared[1] if declared else max(";\t|,", key=lambda d: _regularity(text, d))
    check_limit(f"{path}: cells", text.count(delimiter), MAX_CELLS)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    rows: Rows = []
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}; is a quote left open?"
        ) from None
    rows = rows[bool(declared) :]
    return _as_seen(rows) if delimiter == "\t" else rows, delimiter


def _as_seen(rows: Rows) -> Rows:
    """Some reports pad with tabs, so that a name stands over its values only on the screen."""

    def is_padded(names: list[str], values: list[str]) -> bool:
        stops = _by_tab_stop(names).keys()
        is_shifted = any(bool(a) != bool(b) for a, b in zip(names, values, strict=False))
        is_heading = not any(name[:1].isdigit() for name in names)
        return is_heading and is_shifted and len(stops) > 2 and stops == _by_tab_stop(values).keys()

    if not any(is_padded(above, below) for (_, above), (_, below) in pairwise(rows[:50])):
        return rows
    seen = [(line, _by_tab_stop(cells)) for line, cells in rows]
    stops = sorted({stop for _, cells in seen for stop in cells})
    return [(line, [cells.get(stop, "") for stop in stops]) for line, cells in seen]


def _by_tab_stop(cells: list[str]) -> dict[int, str]:
    stops = accumulate((len(cell) // TAB_WIDTH + 1 for cell in cells), initial=0)
    return {stop: cell for stop, cell in zip(stops, cells, strict=False) if cell}


def _regularity(text: str, delimiter: str) -> float:
    """On how many lines it cuts the same number of fields. A comma may be a decimal one instead."""
    lines = re.sub(r'"[^"\n]*"', "", text[:200_000]).splitlines()[:300]
    counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
    regular = max(counts.values(), default=0)
    return 0.7 * regular + 0.1 if delimiter == "," else regular


def too_many_fields(source: str, line: int, cells: list[str], width: int) -> InputError:
    return InputError(f"{source}, line {line}: {len(cells)} fields, but the header has {width}")
