"""A column for each interval of the day, and in each row a day or else a series."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from memg_env.data.clock import clock_text
from memg_env.data.units import header_unit
from memg_env.importer.grid import (
    NUMBER,
    SERIAL_DAY,
    TOTAL,
    WHOLE_DATE,
    Grid,
    Rows,
    as_lines,
    filled_width,
    is_date,
    is_total,
    too_many_fields,
)
from memg_env.importer.sheet import BLANKS, START_TIME, Sheet, check_size, told_apart
from memg_env.utils.errors import InputError
from memg_env.utils.text import shell_quote

DAY_MINUTES = 1440
STEPS_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360)
CLOCK = r"(\d\d?)(?:[:.h]?(\d\d)(?::00)?|h(?= ?-))?(?: ?([ap])\.?m\b\.?)?"
CLOCK_LABEL = re.compile(
    rf"(\D*?){CLOCK}(?: ?(?:[-–~\uff5e\u301c]|to|bis) ?{CLOCK})?(?:[ab*]\b|\*)?(\D*)", re.I
)
NUMBER_LABEL = re.compile(r"(\D*?)(\d{1,4})(?:[ab]\b|\*)?(\D*)", re.I)
# "Hour 1" to "Hour 24" are a day, but "Meter 1" to "Meter 24" are not.
NAMES_A_SLOT = re.compile(
    r"^(h[ehr]?|qh?|s?p|[ituv]|kl|int|)$|hour|hora|heure|ora\b|uur|stunde|uhr|godz|tim|tunti"
    r"|p[eéií]r[ií]od|interval|slot|quart|val[ueo]|wert|read|[kmg]wh?\b|[ie][mx]port|時|コマ",
    re.I,
)

HAS_CLOCK = re.compile(r"(?<!\d)(?!0?0:00(:00)?(?! ?[-–] ?\d))\d\d?:\d\d")

MOST_ROWS = 300
# The day on which a report was made is not that of its values.
ISSUED = re.compile(
    r"emis|issu|publi|export|creat|generat|print|download|updat|erstellt|\bstand\b", re.I
)
YEARLESS_DAY = re.compile(r"\d|\w{3,9}\.? \d\d?$")
# On a short day, the numbers end an hour early.
STEP_OF_COUNT = {hours * 60 // step: step for hours in (23, 24, 25) for step in (60, 30, 15)}

LEAST_COLUMNS = 20


class DayColumns(NamedTuple):
    """The columns of one quantity."""

    places: list[int]
    minutes: list[int]  # when each starts; beyond the day for those that only a long day fills
    step_minutes: int


def read_day_rows(grid: Grid, any_word: bool = False) -> Sheet | None:
    """A day in each row. "start time" is nominal: clock changes are left to `place_day_cells`."""
    grid = _with_numbers(grid)
    for index, (_, header) in enumerate(grid.rows[:60]):
        if sum(bool(re.search(r"\d", cell)) for cell in header) < 4:
            continue
        is_data = any(is_date(cell) and not cell.startswith("1900-01-01") for cell in header)
        if not is_data and (found := _read_under(_with_dates(grid, index), index, any_word)):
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


def _read_under(grid: Grid, index: int, any_word: bool) -> Sheet | None:
    header, below = grid.rows[index][1], grid.rows[index + 1 :]
    has_dates = any(is_date(cell) for _, cells in below[:50] for cell in cells)
    is_day = is_date if has_dates else SERIAL_DAY.fullmatch
    sample = [cells for _, cells in below[:50] if any(map(is_day, cells))]
    if not sample or not (series := _day_columns(header, sample, any_word)):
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


def _day_columns(
    header: list[str], sample: list[list[str]], any_word: bool = False
) -> dict[str, DayColumns]:
    """Labels that differ only in their time belong together. They may run backwards."""
    header = ["24:00" if h.startswith(("1 day", "1900-01-01")) else h for h in header]
    for pattern in (NUMBER_LABEL, CLOCK_LABEL):
        groups = defaultdict(list)
        for place, label in enumerate(header):
            if match := pattern.fullmatch(label):
                cells = [row[place] for row in sample if len(row) > place and row[place]]
                if not cells or not all(cell.isalpha() for cell in cells):  # not a quality
                    words = f"{match[1]} {match.groups()[-1]}".strip(" _-:.")
                    groups[words].append((place, match))
        read = _numbered if pattern is NUMBER_LABEL else _clocked
        found = {}
        for words, labels in groups.items():
            is_clock = pattern is CLOCK_LABEL and bool(labels[0][1][3] or labels[0][1][5])
            is_named = any_word or is_clock or NAMES_A_SLOT.search(words)
            for ordered in (labels, labels[::-1]) if len(labels) >= 4 and is_named else ():
                if times := read([match for _, match in ordered]):
                    found[words] = DayColumns([place for place, _ in ordered], *times)
                    break
        if found:
            first = next(iter(found.values()))
            return {words: slots for words, slots in found.items() if slots[1:] == first[1:]}
    return {}


def _numbered(labels: list[re.Match[str]]) -> tuple[list[int], int] | None:
    numbers = [int(match[2]) for match in labels]
    distinct = list(dict.fromkeys(numbers))
    if numbers[0] > 1 or distinct != list(range(numbers[0], numbers[0] + len(distinct))):
        return None
    for step in (60, 30, 15, 10, 5, 1):
        if len(distinct) * step in (DAY_MINUTES, DAY_MINUTES + 60):
            return [(number - numbers[0]) * step for number in numbers], step
    return None


def _clocked(labels: list[re.Match[str]]) -> tuple[list[int], int] | None:
    minutes = [
        60 * (int(m[2]) % 12 + 12 * (m[4].lower() == "p") if m[4] else int(m[2])) + int(m[3] or 0)
        for m in labels
    ]
    step = minutes[2] - minutes[1] or minutes[1] - minutes[0]
    step += DAY_MINUTES * (step < -DAY_MINUTES / 2)
    if step not in STEPS_MINUTES or (step > 60 and not labels[0][3]):
        return None
    if labels[0][5] is not None and minutes[0] == 1:  # such as 00:01-01:00
        minutes = [minute - 1 for minute in minutes]
    is_whole = len({minute % DAY_MINUTES for minute in minutes}) * step == DAY_MINUTES
    says_end = re.search(r"\bend", labels[0][0], re.I)
    if labels[0][5] is None and ((minutes[0] == step and is_whole) or says_end):
        minutes = [(minute or DAY_MINUTES) - step for minute in minutes]
    # A part of a day, such as the hours of daylight, needs labels that are surely times.
    is_part = all(":" in match[0] for match in labels) and max(minutes) < DAY_MINUTES
    is_part = is_part and minutes == list(range(minutes[0], minutes[-1] + 1, step))
    is_whole = is_whole and (not minutes[0] or bool(labels[0][3] or labels[0][5]))
    return (minutes, step) if (is_whole or is_part) and not minutes[0] % step else None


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
    columns = {header[day] or "date": table[row, day], START_TIME: _start_clocks(minutes)[slot]}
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
        decimal=grid.decimal,
        aliases=aliases,
        is_stacked=has_totals,
        cells_per_day=DAY_MINUTES // step,
    )
    sheet.note(f"each row is a day; its {step}-minute cells are read as {', '.join(aliases)}")
    return sheet


def _start_clocks(minutes: Iterable[int]) -> np.ndarray:
    """The cells beyond a day's end repeat its last hour."""
    starts = [minute - 60 * (minute >= DAY_MINUTES) for minute in minutes]
    return np.array([clock_text(60 * start) for start in starts], object)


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


def read_numbered_columns(grid: Grid) -> Sheet | None:
    """As days, whatever word the numbers carry. Only the user knows whether that is meant."""
    try:
        return read_day_rows(grid, any_word=True)
    except InputError:
        return None


def read_series_rows(grid: Grid) -> Sheet | None:
    """One day's report: a series in each row, and the date in the title.

    If the title leaves the day open, there is no column of dates, and --start is asked for.
    """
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
            frame.insert(0, START_TIME, _start_clocks(range(0, length * step, step)), True)
            frame.insert(0, "date", day, True)
        sheet = Sheet(
            grid.source,
            frame,
            np.full(length, line),
            decimal=grid.decimal,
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
    for places, minutes, step in _day_columns(labels, []).values():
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


def as_day_rows(sheet: Sheet, column: str) -> Sheet:
    """Taking "value", where no column has that name, says that the columns are intervals."""
    if sheet.as_days is None or column != "value" or sheet.matches(column):
        return sheet
    sheet.add_notes(sheet.as_days.notes)
    return replace(sheet.as_days, notes=sheet.notes)


def warn_of_numbered_columns(sheet: Sheet, column: str, series: str) -> None:
    """Daily values under many numbered columns may be a day's intervals instead."""

    def shape(name: str) -> str:
        return re.sub(r"\d+( ?[ap]m)?", "0", name, flags=re.I)

    alike = [name for name in sheet.names if shape(name) == shape(column)]
    if len(alike) < LEAST_COLUMNS:
        return
    remedy = "head them with their times in order, such as 00:00-01:00, and take 'value'"
    if sheet.as_days and not sheet.matches("value"):
        remedy = f"pass --take {shell_quote(f'{series}=value')}"
    sheet.warn(
        f"{alike[0]!r} to {alike[-1]!r} are read as {len(alike)} series with one value a day. "
        f"If they are the intervals of each day, {remedy}"
    )
