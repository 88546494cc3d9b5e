"""A file's rows of cells: how text splits into them, and which are the header and the data."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

from memg_env.data.units import is_unit
from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit

TAB_WIDTH = 8
Rows = list[tuple[int, list[str]]]  # the rows that hold anything, each with its line number

DATE = re.compile(
    r"\d[-./ ]\w{1,9}\.?[-./ ,]+\d{2}|^\w{3,9}\.? \d\d?, \d{4}"
    r"|^(19|20)\d\d[01]\d[0-3]\d|^[1-3]\d{9}(\d{3})?\b"  # compact, or Unix time
)
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,:/'\s]*([eE][-+]?\d+)?")
SERIAL_DAY = re.compile(r"[34]\d{4}")  # as a spreadsheet counts them
THOUSANDS = re.compile(r"-?\d{1,3}([. ]\d{3})+([.,]\d+)?")
TOTAL = re.compile(r"(sub)?tota|sum|gesamt|som\b|average|mean", re.I)
# A date within other text, with the time that may follow it.
WHOLE_DATE = re.compile(
    r"(\b\d{1,4}[-./]\d\d?[-./]\d{2,4}|\b\d\d?[- ][a-z]{3,9}[- ]\d{4}|\b[a-z]{3,9} \d\d?, \d{4})"
    r"(?:[t ]\d\d?:\d\d(?::\d\d)?)?",
    re.I,
)

MAX_HEADER_ROWS = 5
# What loggers write below the name of their column of times.
TIME_FORMAT = re.compile(r"ts$|[dmyjt]{2,4}[-./][dm]{2}|hh:mm", re.I)


class Grid(NamedTuple):
    source: str
    rows: Rows
    delimiter: str | None  # None in a workbook

    @property
    def decimal(self) -> str | None:
        return "." if self.delimiter in (",", None) else None


class PreambleLine(str):
    """A row as text. It keeps its cells, since a row of keys may stand over a row of values."""

    cells: list[str]


class Body(NamedTuple):
    """Where the data stands among the rows."""

    first: int
    last: int
    key: int  # the column that shows a row to be data
    is_dated: bool
    is_data: Callable[[list[str]], bool]


class Header(NamedTuple):
    names: list[str]
    aliases: dict[str, list[str]]
    groups: list[list[str]]  # its other rows, nearest first, with merged cells filled in
    start: int  # the rows before this one are the preamble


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


def as_lines(rows: Rows) -> list[str]:
    lines = [PreambleLine(" ".join(filter(None, cells))) for _, cells in rows]
    for line, (_, cells) in zip(lines, rows, strict=True):
        line.cells = cells
    return [*lines]


def too_many_fields(source: str, line: int, cells: list[str], width: int) -> InputError:
    return InputError(f"{source}, line {line}: {len(cells)} fields, but the header has {width}")


def is_date(cell: str) -> bool:
    return bool(DATE.search(cell)) and not THOUSANDS.fullmatch(cell)


def is_heading(cells: list[str]) -> bool:
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * numbers < sum(map(bool, cells))


def is_words(cells: list[str]) -> bool:
    """Several cells, and no number or date among them."""
    return sum(map(bool, cells)) > 1 and not any(NUMBER.fullmatch(c) or is_date(c) for c in cells)


def is_total(cells: list[str]) -> bool:
    return bool(TOTAL.match(cells[0]))


def filled_width(cells: list[str]) -> int:
    return next((place + 1 for place in reversed(range(len(cells))) if cells[place]), 0)


def find_body(rows: Rows) -> Body | None:
    """A row of data has a date where most rows have one; failing that, a number where they do."""
    # An odd stride does not fall into step with days or blocks.
    sample = [cells for _, cells in rows[:: len(rows) // 200 | 1]]
    sample = [cells for cells in sample if not cells[0].startswith("# ")] or sample
    is_wide = 2 * sum(any(cells[1:]) for cells in sample) > len(sample)
    sample = [cells for cells in sample if re.search(r"\d", "".join(cells))]  # less the headings
    for test in (is_date, NUMBER.fullmatch):
        places = Counter(i for cells in sample for i, cell in enumerate(cells) if test(cell))
        if keys := [place for place, count in places.items() if 2 * count >= len(sample)]:
            break
    else:
        return None
    key, is_dated = min(keys), test is is_date

    def is_data(cells: list[str]) -> bool:
        if is_wide and not any(cells[1:]):
            # Such as "Exported on 2024-06-18", or the date above a block of clock times.
            is_label = not is_dated and WHOLE_DATE.fullmatch(cells[0])
            if is_label or not cells[0][:1].isdigit():
                return False
        return len(cells) > key and bool(test(cells[key]))

    first = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if first is None:
        return None
    last = next(i for i in reversed(range(len(rows))) if is_data(rows[i][1]))
    body = Body(first, last, key, is_dated, is_data)
    return body._replace(first=_past_preamble(rows, body))


def _past_preamble(rows: Rows, body: Body) -> int:
    """Rows above a heading that are shaped unlike the data below it only look like data."""

    def shape(cells: list[str]) -> tuple[str, int]:
        return re.sub(r"\w+", "0", cells[body.key]), sum(map(is_date, cells))

    first, above = body.first, []
    for index in range(first, min(first + 40, body.last)):
        cells, below = rows[index][1], rows[index + 1][1]
        if body.is_data(cells):
            above.append(cells)
        elif is_words(cells) and body.is_data(below):
            width = max(filled_width(cells), filled_width(below))
            if not all(filled_width(row) > width or shape(row) != shape(below) for row in above):
                break
            first, above = index + 1, []
    return first


def read_header(rows: Rows, width: int) -> Header:
    """From the rows above the data, of which the last is a heading. The data is `width` wide."""
    if not rows:
        return Header([str(place + 1) for place in range(width)], {}, [], 0)
    stack = _stack(rows)
    width = max(len(stack[0]), len(stack[1]) if len(stack) > 1 and _is_units(stack[0]) else 0)
    stack = [(cells + [""] * width)[:width] for cells in stack]
    units = next((i for i, cells in enumerate(stack[:-1]) if _is_units(cells)), None)
    if units is None:
        named, names = 0, stack[0]
    else:
        # Rows of kinds or of devices repeat themselves, and the names do not.
        others = [i for i in range(len(stack)) if i != units]
        named = max(others, key=lambda i: (len(set(stack[i][1:]) - {""}), i == units + 1, -i))
        named = units + 1 if stack[units + 1][0] else named  # it names the column of times too
        names = list(map(_with_unit, stack[named], stack[units]))
    aliases: dict[str, list[str]] = {}
    for name, *cells in zip(names, *stack, strict=True):
        if names.count(name) == 1 or units is not None:
            aliases.setdefault(name, []).extend(cell for cell in cells if cell and cell != name)
    groups = [
        _carried_right(cells) for index, cells in enumerate(stack) if index not in (named, units)
    ]
    return Header(names, aliases, groups, len(rows) - 1 - max(named, units or 0))


def _stack(rows: Rows) -> list[list[str]]:
    """The last row, and those right above it that have words over its columns."""
    stack, width = [rows[-1][1]], filled_width(rows[-1][1])
    for (line, cells), (below, _) in zip(rows[-2::-1], rows[:0:-1], strict=False):
        is_names = len(stack) == 1 and _is_units(stack[0])
        spans = len(cells) >= width or 2 * filled_width(cells) > width
        belongs = line + 1 == below and any(cells[1:]) and spans
        belongs = belongs and (is_words(cells) or (is_heading(cells) and not cells[0]))
        if len(stack) == MAX_HEADER_ROWS or not (is_names or belongs):
            break
        stack.append(cells)
    return stack


def _is_units(cells: list[str]) -> bool:
    if not any(map(is_unit, cells)):
        return not any(cell.strip("[]()-–$€£¥") for cell in cells)
    return not cells[0] or cells[0][0] in "[(-" or is_unit(cells[0]) or _is_format(cells[0])


def _is_format(cell: str) -> bool:
    return bool(TIME_FORMAT.match(cell))


def _with_unit(name: str, unit: str) -> str:
    if not name and _is_format(unit):
        return unit
    return f"{name} [{bare}]".strip() if (bare := unit.strip("[]()-–")) else name


def _carried_right(cells: list[str]) -> list[str]:
    """A merged cell has its text in its first column only."""
    carried: list[str] = []
    for cell in cells:
        carried.append(cell or (carried[-1] if carried else ""))
    return carried
