"""A day in each row, and a column for each of its intervals."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from memg_env.errors import InputError
from memg_env.reading.table.cells import NUMBER, TOTAL, filled_width, is_date, is_total
from memg_env.reading.table.grid import Grid, Rows, as_lines
from memg_env.reading.table.sheet import BLANKS, Sheet, check_size
from memg_env.reading.values.units import header_unit

DAY_MINUTES = 1440
STEPS_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360)
CLOCK = r"(\d\d?)(?:[:.h]?(\d\d)(?::00)?)?(?: ?([ap])\.?m\b\.?)?"
CLOCK_LABEL = re.compile(rf"(\D*?){CLOCK}(?: ?(?:[-–]|to|bis) ?{CLOCK})?(?:[ab*]\b|\*)?(\D*)", re.I)
NUMBER_LABEL = re.compile(r"(\D*?)(\d{1,4})(?:[ab]\b|\*)?(\D*)", re.I)
HAS_CLOCK = re.compile(r"(?<!\d)(?!0?0:00(:00)?(?! ?[-–] ?\d))\d\d?:\d\d")


class Slots(NamedTuple):
    """The columns of one quantity."""

    places: list[int]
    minutes: list[int]  # when each starts; beyond the day for those that only a long day fills
    step_minutes: int


def read_day_rows(grid: Grid) -> Sheet | None:
    """Its "start time" is nominal: clock changes are for the stage that knows the zone."""
    rows = grid.rows
    for index, (_, header) in enumerate(rows[:60]):
        if len(header) > 4 and sum(map(bool, map(re.compile(r"\d").search, header))) >= 4:
            if any(is_date(cell) and not cell.startswith("1900-01-01") for cell in header):
                continue
            if found := _read_under(grid, index):
                return found
    return None


def _read_under(grid: Grid, index: int) -> Sheet | None:
    header, below = grid.rows[index][1], grid.rows[index + 1 :]
    sample = [cells for _, cells in below[:50] if any(map(is_date, cells))]
    if not sample or not (series := _series(header, sample)):
        return None
    day = next(place for place, cell in enumerate(sample[0]) if is_date(cell))
    first = next(iter(series.values()))
    if any(HAS_CLOCK.search(cell) for cells in sample for cell in cells[day : first.places[0]]):
        return None  # rows with times of their own, under numbered meters
    same_day = [c[: first.places[0]] for c in sample if c[day : day + 1] == [sample[0][day]]]
    if any({"2", "12", "22"} <= set(column) for column in zip(*same_day, strict=False)):
        return None  # the same, with numbered hours
    dated = [i for i, (_, cells) in enumerate(below) if len(cells) > day and is_date(cells[day])]
    body = [row for row in below[dated[0] : dated[-1] + 1] if row[1] != header]
    sheet = _unfold(grid, header, [row for row in body if not is_total(row[1])], series, day)
    sheet.preamble.extend(as_lines(grid.rows[:index] + below[: dated[0]]))
    return sheet


def _series(header: list[str], sample: list[list[str]]) -> dict[str, Slots]:
    """Labels that differ only in their time belong together, and must cover a day."""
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
            if len(labels) >= 4 and (times := read([match for _, match in labels])):
                found[words] = Slots([place for place, _ in labels], *times)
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
    if step not in STEPS_MINUTES or (step > 60 and not labels[0][3]):
        return None
    says_end = re.search(r"\bend", labels[0][0], re.I)
    if labels[0][5] is None and (minutes[0] == step or says_end):  # the labels are ends
        minutes = [(minute or DAY_MINUTES) - step for minute in minutes]
    if minutes[0] or not set(minutes) >= set(range(0, DAY_MINUTES, step)):
        return None
    return minutes, step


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
