"""The names of the columns, from the one or several rows above the data."""

import re
from typing import NamedTuple

from memg_env.importer.table.cells import filled_width, is_heading, is_words
from memg_env.importer.table.grid import Rows
from memg_env.importer.values.units import is_unit

MAX_HEADER_ROWS = 5
# What loggers write below the name of their column of times.
TIME_FORMAT = re.compile(r"ts$|[dmyjt]{2,4}[-./][dm]{2}|hh:mm", re.I)


class Header(NamedTuple):
    names: list[str]
    aliases: dict[str, list[str]]
    groups: list[list[str]]  # its other rows, nearest first, with merged cells filled in
    start: int  # the rows before this one are the preamble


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


def _carried_right(cells: list[str]) -> list[str]:
    last = ""
    return [last := cell or last for cell in cells]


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
