"""The cells of a CSV or TSV file, row by row."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from memg_env.errors import InputError
from memg_env.limits import MAX_CELLS, MAX_ROWS, check_limit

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
    return rows[bool(declared) :], delimiter


def _regularity(text: str, delimiter: str) -> float:
    """On how many lines it cuts the same number of fields. A comma may be a decimal one instead."""
    lines = re.sub(r'"[^"\n]*"', "", text[:200_000]).splitlines()[:300]
    counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
    regular = max(counts.values(), default=0)
    return 0.7 * regular + 0.1 if delimiter == "," else regular
