"""Several tables, one below the other, each under a header or a label of its own."""

import re
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.importer.table.cells import (
    WHOLE_DATE,
    Body,
    filled_width,
    find_body,
    is_total,
    is_words,
)
from memg_env.importer.table.grid import Grid, Rows, as_lines
from memg_env.importer.table.header import MAX_HEADER_ROWS, read_header
from memg_env.importer.table.layouts.plain import table_under
from memg_env.importer.table.sheet import Sheet, stacked
from memg_env.importer.values.units import is_unit


class Block(NamedTuple):
    header: Rows  # empty where the last one still holds
    labels: Rows
    body: Rows


def read_blocks(grid: Grid) -> Sheet | None:
    """A label's date becomes a column "date", and its words a column "block"."""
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
        sheet = table_under(grid, headers[names], [r for i in indices for r in blocks[i].body])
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


def _numbered(starts: Sequence[Hashable], blocks: list[Block]) -> NDArray[np.intp]:
    """Blocks that begin alike and hold other values are counted from 1."""
    seen: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
    contents = [tuple(tuple(cells) for _, cells in block.body[:24]) for block in blocks]
    pairs = zip(starts, contents, strict=True)
    return np.array([seen[start].setdefault(rows, len(seen[start]) + 1) for start, rows in pairs])


def _blocks(rows: Rows, found: Body) -> list[Block]:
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


def _head(rows: Rows, width: int, most_rows: int = MAX_HEADER_ROWS) -> Block:
    """The header is the last run of rows that have words over the columns."""

    def spans(cells: list[str]) -> bool:
        is_pair = bool(re.search(r"[:=]$", cells[0]))  # such as "Direction:", "Import"
        return (is_words(cells) or not cells[0]) and len(cells) >= width and not is_pair

    end = next((i + 1 for i in reversed(range(len(rows))) if spans(rows[i][1])), 0)
    start = max(end - 1, 0)
    if end:
        start = max(read_header(rows[:end], width).start, end - max(most_rows, 1))
    return Block(rows[start:end], rows[:start] + rows[end:], [])


def _is_label(cells: list[str], found: Body) -> bool:
    is_day = not found.is_dated and any(map(WHOLE_DATE.search, cells))
    return is_day or not any(cells[1:]) or cells[0].endswith((":", "="))
