"""One day's report: a series in each row, a column for each interval, and the date above."""

import re

import numpy as np
import pandas as pd

from memg_env.importer.table.cells import NUMBER, TOTAL, WHOLE_DATE, filled_width, is_date
from memg_env.importer.table.grid import Grid, Rows, as_lines
from memg_env.importer.table.layouts.day_labels import DAY_MINUTES, day_columns
from memg_env.importer.table.layouts.day_rows import start_clocks
from memg_env.importer.table.sheet import START_TIME, Sheet, told_apart

MOST_ROWS = 300
# The day on which a report was made is not that of its values.
ISSUED = re.compile(
    r"emis|issu|publi|export|creat|generat|print|download|updat|erstellt|\bstand\b", re.I
)
YEARLESS_DAY = re.compile(r"\d|\w{3,9}\.? \d\d?$")
# On a short day, the numbers end an hour early.
STEP_OF_COUNT = {hours * 60 // step: step for hours in (23, 24, 25) for step in (60, 30, 15)}


def read_series_rows(grid: Grid) -> Sheet | None:
    """If the title leaves the day open, there is no column of dates, and --start is asked for."""
    for index, (line, header) in enumerate(grid.rows[:30] if len(grid.rows) <= MOST_ROWS else ()):
        if not (found := _intervals(header)):
            continue
        places, step = found
        below = [cells for _, cells in grid.rows[index + 1 :]]
        rows = [i for i, cells in enumerate(below) if any(map(NUMBER.fullmatch, cells[places]))]
        body = [below[i] for i in rows]
        names = [" ".join(filter(None, cells[: places.start])) for cells in body]
        between = [cell for cells in below[: max(rows, default=0) + 1] for cell in cells]
        if not body or header in below or any(map(is_date, between)):
            return None
        if not all(names) or any(map(YEARLESS_DAY.match, names)):
            return None
        day, count = _day_in(grid.rows[: index + 1]), places.stop - places.start
        length = max(count, DAY_MINUTES // step) if day else count
        cells = np.array([(row[places] + [""] * length)[:length] for row in body], object)
        frame = pd.DataFrame(cells.T, columns=names, dtype=object)
        if day:
            frame.insert(0, START_TIME, start_clocks(range(0, length * step, step)), True)
            frame.insert(0, "date", day, True)
        sheet = Sheet(
            grid.source,
            frame,
            np.full(length, line),
            grid.decimal,
            preamble=as_lines(grid.rows[:index]),
            cells_per_day=DAY_MINUTES // step,
        )
        sheet.note("each row is a series" + f", on {day} as the title says" * bool(day))
        return told_apart(sheet)
    return None


def _intervals(header: list[str]) -> tuple[slice, int] | None:
    """The columns that run through a day from midnight, and their step in minutes."""
    labels = header[: filled_width(header)]
    while labels and TOTAL.match(labels[-1]):
        labels.pop()
    first = next((i for i, label in enumerate(labels) if re.fullmatch(r"H?0?1(Q1)?", label)), 0)
    count = len(labels) - first
    numbered = [str(number + 1) for number in range(count)]
    quarters = [f"{number // 4 + 1}Q{number % 4 + 1}" for number in range(count)]
    bare = [label.lstrip("H0") for label in labels[first:]]
    if first and count in STEP_OF_COUNT and bare in (numbered, quarters):
        return slice(first, len(labels)), STEP_OF_COUNT[count]
    for places, minutes, step in day_columns(labels, []).values():
        is_day = minutes == list(range(0, max(DAY_MINUTES, len(minutes) * step), step))
        if is_day and places[0] and places == list(range(places[0], places[-1] + 1)):
            return slice(places[0], places[-1] + 1), step
    return None


def _day_in(title: Rows) -> str | None:
    days = set()
    for _, cells in title:
        for before, cell in zip(["", *cells], cells, strict=False):
            label = "" if WHOLE_DATE.search(before) else before
            for date in WHOLE_DATE.finditer(cell):
                if not ISSUED.search(cell[: date.start()] or label):
                    days.add(date[1])
    return days.pop() if len(days) == 1 else None
