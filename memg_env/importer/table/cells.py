"""What a row of cells looks like: data, a heading, a label or a total."""

import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

from memg_env.importer.table.grid import Rows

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


class Body(NamedTuple):
    """Where the data stands among the rows."""

    first: int
    last: int
    key: int  # the column that shows a row to be data
    is_dated: bool
    is_data: Callable[[list[str]], bool]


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
