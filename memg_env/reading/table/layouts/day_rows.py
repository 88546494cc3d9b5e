"""A day in each row, and a column for each of its intervals."""

import re

import numpy as np
import pandas as pd

from memg_env.errors import InputError
from memg_env.reading.table.cells import NUMBER, TOTAL, filled_width, is_date, is_total
from memg_env.reading.table.grid import Grid, Rows, as_lines
from memg_env.reading.table.layouts.day_labels import DAY_MINUTES, Slots, slots_of
from memg_env.reading.table.sheet import BLANKS, Sheet, check_size
from memg_env.reading.values.units import header_unit

SERIAL = re.compile(r"[34]\d{4}")  # a spreadsheet's count of days
HAS_CLOCK = re.compile(r"(?<!\d)(?!0?0:00(:00)?(?! ?[-–] ?\d))\d\d?:\d\d")


def read_day_rows(grid: Grid) -> Sheet | None:
    """Its "start time" is nominal: clock changes are for the stage that knows the zone."""
    grid = _with_numbers(grid)
    for index, (_, header) in enumerate(grid.rows[:60]):
        if sum(bool(re.search(r"\d", cell)) for cell in header) < 4:
            continue
        is_data = any(is_date(cell) and not cell.startswith("1900-01-01") for cell in header)
        if not is_data and (found := _read_under(_with_dates(grid, index), index)):
            return found
    return None


def _with_numbers(grid: Grid) -> Grid:
    """Without a header, a date and a day's worth of numbers; those are then numbered from 1."""
    line, cells = grid.rows[0]
    count = filled_width(cells) - 1
    if count not in (24, 48, 96, 144, 288) or not is_date(cells[0]) or HAS_CLOCK.search(cells[0]):
        return grid
    days = [row[0] for _, row in grid.rows[:2]]
    if len(set(days)) < len(days) or not all(map(NUMBER.fullmatch, cells[1 : count + 1])):
        return grid
    header = ["date", *(str(number + 1) for number in range(count))]
    return grid._replace(rows=[(line, header), *grid.rows])


def _with_dates(grid: Grid, index: int) -> Grid:
    """Columns of year, month and day give one of dates."""
    line, header = grid.rows[index]
    names = [name.casefold() for name in header]
    if len(header) < 27 or not {"year", "month", "day"} <= set(names) or "hour" in names:
        return grid
    places = [names.index(part) for part in ("year", "month", "day")]
    body = [
        (number, ["-".join("".join(cells[p : p + 1]).zfill(2) for p in places), *cells])
        for number, cells in grid.rows[index + 1 :]
    ]
    return grid._replace(rows=[*grid.rows[:index], (line, ["date", *header]), *body])


def _read_under(grid: Grid, index: int) -> Sheet | None:
    header, below = grid.rows[index][1], grid.rows[index + 1 :]
    is_day = is_date if any(is_date(c) for _, row in below[:50] for c in row) else SERIAL.fullmatch
    sample = [cells for _, cells in below[:50] if any(map(is_day, cells))]
    if not sample or not (series := slots_of(header, sample)):
        return None
    day = next(place for place, cell in enumerate(sample[0]) if is_day(cell))
    if is_day is not is_date and not re.match("da[ty]", "".join(header[day : day + 1]), re.I):
        return None
    first = next(iter(series.values()))
    if any(HAS_CLOCK.search(cell) for cells in sample for cell in cells[day : first.places[0]]):
        return None  # rows with times of their own, under numbered meters
    same_day = [c[: first.places[0]] for c in sample if c[day : day + 1] == [sample[0][day]]]
    if any({"2", "12", "22"} <= set(column) for column in zip(*same_day, strict=False)):
        return None  # the same, with numbered hours
    if first.minutes[0] and not first.minutes[-1] > first.minutes[0]:
        raise InputError(
            f"{grid.source}, line {grid.rows[index][0]}: its rows run past midnight, so their "
            "dates are in doubt; export a row for each interval instead"
        )
    dated = [i for i, (_, cells) in enumerate(below) if len(cells) > day and is_day(cells[day])]
    above = grid.rows[:index] + below[: dated[0]]
    # A row of one cell between the days labels a block, such as one for each direction.
    label = next((cells[0] for _, cells in above[-1:] if not any(cells[1:])), "")
    body, labels = [], []
    for line, cells in below[dated[0] : dated[-1] + 1]:
        if label and not any(cells[1:]) and not is_date(cells[0]):
            label = label if is_total(cells) else cells[0]
        elif cells != header and not is_total(cells):
            body.append((line, cells))
            labels.append(label)
    if not body:
        return None
    for _, cells in body:
        if SERIAL.fullmatch("".join(cells[day : day + 1])):
            cells[day] = str(np.datetime64("1899-12-30") + int(cells[day]))
    sheet = _unfold(grid, header, body, series, day)
    if len(set(labels)) > 1:
        by_line = pd.Series(labels, [line for line, _ in body])
        sheet.frame["block"], above = by_line.reindex(sheet.lines).to_numpy(), above[:-1]
    sheet.preamble.extend(as_lines(above))
    return sheet


def _unfold(grid: Grid, header: list[str], body: Rows, series: dict[str, Slots], day: int) -> Sheet:
    first = next(iter(series.values()))
    step, places, minutes = first.step_minutes, first.places, first.minutes
    width = max(len(header), *(filled_width(cells) for _, cells in body))
    if len(series) == 1 and places[-1] == filled_width(header) - 1:  # a long day may overflow
        extra = list(range(places[-1] + 1, min(width, places[-1] + 1 + 60 // step)))
        extra = [p for p in extra if any(NUMBER.fullmatch("".join(c[p : p + 1])) for _, c in body)]
        series = {words: Slots(places + extra, [], step) for words in series}
        minutes = minutes + [DAY_MINUTES + step * count for count in range(len(extra))]
        known = len(header) + len(extra)
    else:
        known = len(header)
    for line, cells in body:
        if any(NUMBER.fullmatch(cell) for cell in cells[known:]):
            raise InputError(
                f"{grid.source}, line {line}: {len(cells)} fields, but the header has {len(header)}"
            )
    check_size(grid.source, len(body) * len(minutes), len(series) + places[0] + 1)
    table = np.array([(cells + [""] * width)[:width] for _, cells in body], object)
    # The cells of the repeated hour count only on a day that fills them.
    is_extra = pd.Index(minutes).duplicated() | (np.array(minutes) >= DAY_MINUTES)
    filled = [~np.isin(table[:, slots.places], BLANKS) for slots in series.values()]
    row, slot = np.nonzero(~is_extra | np.any(filled, axis=0))
    starts = [m - 60 * (m >= DAY_MINUTES) for m in minutes]
    clocks = np.array([f"{m // 60:02}:{m % 60:02}" for m in starts], object)
    columns = {header[day] or "date": table[row, day], "start time": clocks[slot]}
    aliases, has_totals = {}, False
    for words, slots in series.items():
        name = words if len(series) > 1 and words else "value"
        name = f"value {words}" if len(series) == 1 and header_unit(words) else name
        columns[name] = table[:, slots.places][row, slot]
        aliases[name] = ["value", words, *(header[p] for p in slots.places if p < len(header))]
    last = max(slots.places[-1] for slots in series.values())
    for place, name in enumerate(header):
        if name and name not in columns and not places[0] <= place <= last:
            columns[name] = table[row, place]
            if TOTAL.search(name) or re.fullmatch(r"-?\d+[.,]\d+", table[0, place]):
                columns[name][slot > 0], has_totals = None, True  # it has one value a day
    sheet = Sheet(
        grid.source,
        pd.DataFrame(columns, dtype=object),
        np.array([line for line, _ in body])[row],
        grid.decimal,
        aliases=aliases,
        is_stacked=has_totals,
        cells_per_day=DAY_MINUTES // step,
    )
    sheet.note(f"each row is a day; its {step}-minute cells are read as {', '.join(aliases)}")
    return sheet
