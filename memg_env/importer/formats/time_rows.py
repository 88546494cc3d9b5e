"""A row for each time: in a single table, or in blocks that stand one below the other."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.units import is_unit
from memg_env.importer.grid import (
    MAX_HEADER_ROWS,
    WHOLE_DATE,
    Body,
    Grid,
    Header,
    Rows,
    as_lines,
    filled_width,
    find_body,
    is_date,
    is_heading,
    is_total,
    is_words,
    read_header,
    too_many_fields,
)
from memg_env.importer.sheet import Sheet, check_size, legend_in, stacked, told_apart

COMMENT = re.compile(r"(#+|//|%|!|\*+)\s*")
WHOLE_TOTAL = re.compile(r"((sub|grand )?totals?|sum|summe|gesamt)\b", re.I)


class TableBlock(NamedTuple):
    header: Rows  # empty where the last one still holds
    labels: Rows
    body: Rows


def read_single_table(grid: Grid, is_list: bool = False) -> Sheet | None:
    """A preamble, a header, a row for each time, and a footer.

    In a list of records, no gap would show a lost row. So there, a broken row stays a row.
    """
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
    sheet = _table_under(grid, header, body)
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


def _table_under(grid: Grid, header: Header, body: Rows) -> Sheet:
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
    sheet = Sheet(grid.source, frame, lines, decimal=grid.decimal, aliases=header.aliases)
    return told_apart(sheet, header.groups)


def read_blocks(grid: Grid) -> Sheet | None:
    """Several tables, each under a header or a label of its own.

    A label's date becomes a column "date", and its words a column "block".
    """
    if (found := find_body(grid.rows)) is None or len(blocks := _blocks(grid.rows, found)) < 2:
        return None
    # The first block's label is as long as the second's; what precedes it is the preamble.
    above = blocks[0].labels
    preamble = above[: max(len(above) - len(blocks[1].labels), 0)]
    blocks[0] = blocks[0]._replace(labels=above[len(preamble) :])
    labels = [" ".join(as_lines(block.labels)) for block in blocks]
    words = [" ".join(WHOLE_DATE.sub("", label).split()).strip(" :,-") for label in labels]
    days = [day[1] if (day := WHOLE_DATE.search(label)) else "" for label in labels]
    added = {"block": words} if len(set(words)) > 1 else {}
    units = [next(filter(is_unit, re.split(r"[\s:=,]+", text)), "") for text in words]
    added |= {"unit": units} if "block" in added and all(units) else {}
    in_all = set.intersection(*(set(as_lines(block.labels)) for block in blocks))
    shared = [line for line in as_lines(blocks[0].labels) if line in in_all or "block" not in added]
    added |= {"date": days} if any(days) and not found.is_dated else {}

    header = read_header(blocks[0].header, len(blocks[0].body[0][1]))
    headers = {}
    members: dict[tuple[str, ...], list[int]] = {}
    for index, block in enumerate(blocks):
        header = read_header(block.header, 0) if block.header else header
        headers[tuple(header.names)] = header
        members.setdefault(tuple(header.names), []).append(index)
    names_of = {index: names for names, indices in members.items() for index in indices}
    starts = [(labels[i], names_of[i], b.body[0][1][found.key]) for i, b in enumerate(blocks)]
    if (numbers := _numbered(starts, blocks)).max() > 1:
        added["block"] = [
            f"{w} {n}" if "block" in added else str(n) for w, n in zip(words, numbers, strict=True)
        ]
    sheets = []
    for names, indices in members.items():
        sheet = _table_under(grid, headers[names], [r for i in indices for r in blocks[i].body])
        for name, texts in added.items():
            cells = np.array([texts[i] for i in indices], object)
            sheet.frame.insert(
                0,
                name + "_" * (name in names),
                cells.repeat([len(blocks[i].body) for i in indices]),
            )
        sheets.append(sheet)
    whole = replace(
        sheets[0],
        frame=stacked(grid.source, [sheet.frame for sheet in sheets]),
        lines=np.concatenate([sheet.lines for sheet in sheets]),
        aliases={name: known for sheet in sheets for name, known in sheet.aliases.items()},
        preamble=as_lines(preamble) + shared,
        is_stacked=len(sheets) > 1,
    )
    whole.note(f"its {len(blocks):,} blocks are read as one table")
    return whole


def _blocks(rows: Rows, found: Body) -> list[TableBlock]:
    """Cut only at what is surely a header or a label, so that a broken row is still reported."""
    first, key = found.first, found.key
    odd = [
        index
        for index, (_, cells) in enumerate(rows[first : found.last + 1], first)
        if not (len(cells) > key + 1 and cells[key][:1].isdigit() and cells[key + 1])
        and not found.is_data(cells)
    ]
    width = filled_width(rows[first][1])
    if not odd or width < 2:
        return []
    head = _head(rows[:first], width)
    names = {cell for _, cells in head.header for cell in cells} - {""}
    label_is_below = bool(head.labels and (not head.header or head.labels[-1] > head.header[-1]))
    blocks, start = [head], first
    for run in np.split(odd, np.flatnonzero(np.diff(odd) > 1) + 1):
        blocks[-1].body.extend(rows[start : run[0]])
        start = run[-1] + 1
        between = [row for row in rows[run[0] : start] if not is_total(row[1])]
        block = _head(between, width, len(head.header))
        is_set_off = rows[start][0] - rows[run[0] - 1][0] > len(run) + 1  # by a blank line
        if block.header:
            is_known = any(names.intersection(cells) for _, cells in block.header)
            begins = is_known or is_set_off or bool(block.labels)
        else:
            is_label = all(_is_label(cells, found) for _, cells in between)
            begins = bool(between) and is_label and (label_is_below or is_set_off)
        if begins:
            blocks.append(block)
        else:
            blocks[-1].body.extend(between)
    blocks[-1].body.extend(rows[start : found.last + 1])
    return blocks


def _head(rows: Rows, width: int, most_rows: int = MAX_HEADER_ROWS) -> TableBlock:
    """The header is the last run of rows that have words over the columns."""

    def spans(cells: list[str]) -> bool:
        is_pair = bool(re.search(r"[:=]$", cells[0]))  # such as "Direction:", "Import"
        return (is_words(cells) or not cells[0]) and len(cells) >= width and not is_pair

    end = next((i + 1 for i in reversed(range(len(rows))) if spans(rows[i][1])), 0)
    start = max(end - 1, 0)
    if end:
        start = max(read_header(rows[:end], width).start, end - max(most_rows, 1))
    return TableBlock(rows[start:end], rows[:start] + rows[end:], [])


def _is_label(cells: list[str], found: Body) -> bool:
    is_day = not found.is_dated and any(map(WHOLE_DATE.search, cells))
    return is_day or not any(cells[1:]) or cells[0].endswith((":", "="))


def _numbered(starts: Sequence[Hashable], blocks: list[TableBlock]) -> NDArray[np.intp]:
    """Blocks that begin alike and hold other values are counted from 1."""
    seen: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
    contents = [tuple(tuple(cells) for _, cells in block.body[:24]) for block in blocks]
    pairs = zip(starts, contents, strict=True)
    return np.array([seen[start].setdefault(rows, len(seen[start]) + 1) for start, rows in pairs])
