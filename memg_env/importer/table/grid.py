"""The cells of a CSV or TSV file, row by row."""

import csv
import io
import re
from collections import Counter
from itertools import accumulate, pairwise
from typing import NamedTuple

from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit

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


def text_rows(path: str, text: str) -> tuple[Rows, str]:
    """The rows, and the delimiter."""
    check_limit(f"{path}: rows", max(text.count("\n"), text.count("\r")), MAX_ROWS)
    declared = re.match(r'"?sep=(.)', text)
    delimiter = declared[1] if declared else _delimiter(text)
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


def _delimiter(text: str) -> str:
    """The one that cuts most lines into the same number of fields. A comma may be a decimal one."""
    lines = re.sub(r'"[^"\n]*"', "", text[:200_000]).splitlines()[:300]
    undated = [line for line in lines if not re.search(r"\d[-./]\d\d?[-./]\d", line)]
    has_other_commas = 2 * sum(bool(re.search(r"\D,|,\D", line)) for line in lines) > len(lines)

    def regularity(delimiter: str) -> float:
        counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
        count, regular = max(counts.items(), key=lambda item: item[1], default=(0, 0))
        if delimiter == ",":
            return 0.7 * regular + 0.1
        in_header = any(line.count(delimiter) >= max(count - 1, 1) for line in undated)
        is_text = has_other_commas and not in_header and any("," in line for line in undated)
        return 0 if is_text else regular

    return max(";\t|,", key=regularity)


def too_many_fields(source: str, line: int, cells: list[str], width: int) -> InputError:
    return InputError(f"{source}, line {line}: {len(cells)} fields, but the header has {width}")
