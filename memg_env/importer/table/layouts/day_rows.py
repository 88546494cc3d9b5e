"""A day in each row, and a column for each of its intervals."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from memg_env.importer.table.cells import NUMBER, SERIAL_DAY, TOTAL, filled_width, is_date, is_total
from memg_env.importer.table.grid import Grid, Rows, as_lines, too_many_fields
from memg_env.importer.table.layouts.day_labels import (
    CLOCK_LABEL,
    DAY_MINUTES,
    DayColumns,
    day_columns,
)
from memg_env.importer.table.sheet import BLANKS, START_TIME, Sheet, check_size
from memg_env.importer.values.units import header_unit
from memg_env.utils.errors import InputError

HAS_CLOCK = re.compile(r"(?<!\d)(?!0?0:00(:00)?(?! ?[-–] ?\d))\d\d?:\d\d")


def read_day_rows(grid: Grid, any_word: bool = False) -> Sheet | None:
    """Its "start time" is nominal: clock changes are for the stage that knows the zone."""
    grid = _with_numbers(grid)
    for index, (_, header) in enumerate(grid.rows[:60]):
        if sum(bool(re.search(r"\d", cell)) for cell in header) < 4:
            continue
        is_data = any(is_date(cell) and not cell.startswith("1900-01-01") for cell in header)
        if not is_data and (found := _read_under(_with_dates(grid, index), index, any_word)):
            return found
    return None


def read_numbered_columns(grid: Grid) -> Sheet | None:
    """As days, whatever word the numbers carry. Only the user knows whether that is meant."""
    try:
        return read_day_rows(grid, any_word=True)
    except InputError:
        return None


def start_clocks(minutes: Iterable[int]) -> np.ndarray:
    """The cells beyond a day's end repeat its last hour."""
    starts = [minute - 60 * (minute >= DAY_MINUTES) for minute in minutes]
    return np.array([f"{start // 60:02}:{start % 60:02}" for start in starts], object)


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


def _read_under(grid: Grid, index: int, any_word: bool) -> Sheet | None:
    header, below = grid.rows[index][1], grid.rows[index + 1 :]
    has_dates = any(is_date(cell) for _, cells in below[:50] for cell in cells)
    is_day = is_date if has_dates else SERIAL_DAY.fullmatch
    sample = [cells for _, cells in below[:50] if any(map(is_day, cells))]
    if not sample or not (series := day_columns(header, sample, any_word)):
        return None
    day = next(place for place, cell in enumerate(sample[0]) if is_day(cell))
    if not has_dates and not re.match("da[ty]", "".join(header[day : day + 1]), re.I):
        return None
    first = next(iter(series.values()))
    if first.places[0] > first.places[-1]:
        return _read_under(_in_order_of_time(grid, index, series), index, any_word)
    if any(HAS_CLOCK.search(cell) for cells in sample for cell in cells[day : first.places[0]]):
        return None  # rows with times of their own, under numbered meters
    same_day = [c[: first.places[0]] for c in sample if c[day : day + 1] == [sample[0][day]]]
    if any({"2", "12", "22"} <= set(column) for column in zip(*same_day, strict=False)):
        return None  # the same, with numbered hours
    if first.minutes[0] and not first.minutes[-1] > first.minutes[0]:
        _check_late_start(f"{grid.source}, line {grid.rows[index][0]}", header, first)
        minutes = [minute % DAY_MINUTES for minute in first.minutes]
        series = {words: slots._replace(minutes=minutes) for words, slots in series.items()}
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
        if SERIAL_DAY.fullmatch("".join(cells[day : day + 1])):
            cells[day] = str(np.datetime64("1899-12-30") + int(cells[day]))
    sheet = _unfold(grid, header, body, series, day)
    if len(set(labels)) > 1:
        by_line = pd.Series(labels, [line for line, _ in body])
        sheet.frame["block"], above = by_line.reindex(sheet.lines).to_numpy(), above[:-1]
    sheet.preamble.extend(as_lines(above))
    return sheet


def _in_order_of_time(grid: Grid, index: int, series: dict[str, DayColumns]) -> Grid:
    """With the columns of each series in order of time."""
    order, rows = list(range(len(grid.rows[index][1]))), grid.rows[:index]
    for slots in series.values():
        for place, source in zip(sorted(slots.places), slots.places, strict=True):
            order[place] = source
    for line, cells in grid.rows[index:]:
        if filled_width(cells) > len(order):
            raise too_many_fields(grid.source, line, cells, len(order))
        padded = cells + [""] * len(order)
        rows.append((line, [padded[place] for place in order]))
    return grid._replace(rows=rows)


def _check_late_start(place: str, header: list[str], slots: DayColumns) -> None:
    """Gas days mostly begin at 06:00, so a first label of 07:00 may well be an end."""
    label, begins = header[slots.places[0]], slots.minutes[0]
    is_range = (match := CLOCK_LABEL.fullmatch(label)) and match[5]
    if not is_range and (begins % 60 or begins == 7 * 60 or DAY_MINUTES in slots.minutes):
        raise InputError(
            f"{place}: its rows run past midnight, and {label!r} may be a start or an end; "
            "head the columns with ranges, such as 06:00-07:00"
        )


def _unfold(
    grid: Grid, header: list[str], body: Rows, series: dict[str, DayColumns], day: int
) -> Sheet:
    first = next(iter(series.values()))
    step, places, minutes = first.step_minutes, first.places, first.minutes
    width = max(len(header), *(filled_width(cells) for _, cells in body))
    known = len(header)
    if len(series) == 1 and places[-1] == filled_width(header) - 1:  # a long day may overflow
        extra = list(range(places[-1] + 1, min(width, places[-1] + 1 + 60 // step)))
        extra = [p for p in extra if any(NUMBER.fullmatch("".join(c[p : p + 1])) for _, c in body)]
        series = {words: DayColumns(places + extra, [], step) for words in series}
        minutes = minutes + [DAY_MINUTES + step * count for count in range(len(extra))]
        known += len(extra)
    for line, cells in body:
        if any(NUMBER.fullmatch(cell) for cell in cells[known:]):
            raise too_many_fields(grid.source, line, cells, len(header))
    check_size(grid.source, len(body) * len(minutes), len(series) + places[0] + 1)
    table = np.array([(cells + [""] * width)[:width] for _, cells in body], object)
    # The cells of the repeated hour count only on a day that fills them.
    is_extra = pd.Index(minutes).duplicated() | (np.array(minutes) >= DAY_MINUTES)
    filled = [~np.isin(table[:, slots.places], BLANKS) for slots in series.values()]
    row, slot = np.nonzero(~is_extra | np.any(filled, axis=0))
    columns = {header[day] or "date": table[row, day], START_TIME: start_clocks(minutes)[slot]}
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
