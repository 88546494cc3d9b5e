"""One table: a preamble, a header, a row for each time, and a footer."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from memg_env.importer.table.cells import find_body, is_date, is_heading, is_total
from memg_env.importer.table.grid import Grid, Rows, as_lines, too_many_fields
from memg_env.importer.table.header import Header, read_header
from memg_env.importer.table.sheet import Sheet, check_size, legend_in, told_apart

COMMENT = re.compile(r"(#+|//|%|!|\*+)\s*")
WHOLE_TOTAL = re.compile(r"((sub|grand )?totals?|sum|summe|gesamt)\b", re.I)


def read_plain(grid: Grid, is_list: bool = False) -> Sheet | None:
    """In a list of records, no gap would show a lost row. So there, a broken row stays a row."""
    rows = grid.rows
    if (found := find_body(rows)) is None:
        return None
    rows, commented = _with_header_last(rows, found.first)
    # A row just above that holds numbers is data too, however broken.
    above = (i for i in reversed(range(found.first)) if is_heading(rows[i][1]))
    titles = next((i + 1 for i in above if not (is_list and any(map(is_date, rows[i][1])))), 0)
    widest = max(len(cells) for _, cells in rows[found.first : found.last + 1][:1000])
    header = read_header(rows[:titles], len(rows[found.first][1]) if grid.delimiter else widest)
    if commented:
        header.aliases.setdefault(header.names[0], []).append(commented)
    repeated = [cells for _, cells in rows[header.start : titles]]

    def is_kept(index: int, cells: list[str]) -> bool:
        if is_list:
            is_sum = WHOLE_TOTAL.match(cells[0]) and not found.is_data(cells)
            return any(cells[1:]) and cells not in repeated and not is_sum
        is_aside = not cells[0][:1].isdigit() and (cells in repeated or is_total(cells))
        return index <= found.last and not is_aside

    body = [row for index, row in enumerate(rows[titles:], titles) if is_kept(index, row[1])]
    if not body:
        return None
    sheet = table_under(grid, header, body)
    sheet.preamble.extend(as_lines(rows[: header.start]))
    sheet.legend.update(legend_in(as_lines(rows[found.last + 1 :][:200])))
    if left_out := len(rows) - len(body) - len(repeated):
        sheet.note(
            f"the data is in lines {body[0][0]} to {body[-1][0]}; left out {left_out} other rows"
        )
    return sheet


def _with_header_last(rows: Rows, first: int) -> tuple[Rows, str]:
    """Of the comments above the data, the last of its width is the header. Also its first cell."""
    for index in reversed(range(first)):
        line, cells = rows[index]
        if not (mark := COMMENT.match(cells[0])):
            break
        if 1 < len(cells) == len(rows[first][1]) and is_heading(cells):
            header = line, [cells[0][mark.end() :] or cells[0], *cells[1:]]
            return [*rows[:index], *rows[index + 1 : first], header, *rows[first:]], cells[0]
    return rows, ""


def table_under(grid: Grid, header: Header, body: Rows) -> Sheet:
    table = [cells for _, cells in body]
    widths, names = Counter(map(len, table)), header.names
    width = min(widths.most_common(1)[0][0], len(names)) if grid.delimiter else len(names)
    check_size(grid.source, len(body), width)
    for line, cells in body if set(widths) != {width} else ():
        if len(cells) > width and any(cells[width:]):
            raise too_many_fields(grid.source, line, cells, width)
        cells[width:] = []
        cells.extend([""] * (width - len(cells)))
    frame = pd.DataFrame(table, columns=names[:width], dtype=object)
    lines = np.array([line for line, _ in body])
    sheet = Sheet(grid.source, frame, lines, grid.decimal, aliases=header.aliases)
    return told_apart(sheet, header.groups)
