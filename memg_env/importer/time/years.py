"""Dates without a year."""

import re

import numpy as np
from numpy.typing import NDArray

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.time.clock import as_times
from memg_env.importer.time.forms import DateOrder, date_order, day_seconds
from memg_env.importer.time.weather import TYPICAL_YEAR
from memg_env.utils.errors import InputError

MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# "14.07" alone is a number.
YEARLESS = re.compile(
    rf"(\d\d?[-/]\d\d?|\d\d?\.\d\d?(?:\.|(?= ))|\d\d?\.?[ -]{MONTH}|{MONTH}[ -]\d\d?)"
    r"((?:[t ,]+\d\d?:\d\d.*)?)"
)


def years_of(sheet: Sheet, months: NDArray[np.number], year: int | None) -> NDArray[np.int64]:
    """The rows begin in `year`, and a step from December to January begins the next."""
    jumps = np.diff(months, prepend=months[0])
    passed = np.cumsum((jumps < -9).astype(np.int64) - (jumps > 9))
    sheet.note(f"it has no year: placed in {year or TYPICAL_YEAR} (see --year)")
    return np.asarray((year or TYPICAL_YEAR) + passed - passed.min())


def refuse_leap_day(sheet: Sheet, is_leap_day: NDArray[np.bool_], years: NDArray[np.int64]) -> None:
    if (wrong := is_leap_day & (years % 4 > 0)).any():
        row = int(wrong.argmax())
        raise InputError(
            f"{sheet.locate(row)}: {years[row]} has no 29 February; "
            f"pass the year of the first row, such as --year {years.min() - years[row] % 4}"
        )


def with_years(
    sheet: Sheet, texts: list[str], order: DateOrder | None, year: int | None
) -> list[str]:
    """Each text with an ISO date in place of its day and month."""
    days, clocks = [], []
    for row, text in enumerate(texts):
        if (match := YEARLESS.fullmatch(text)) is None:
            raise InputError(f"{sheet.locate(row)}: {text!r:.50} is not like the other dates")
        days.append(match[1])
        clocks.append(match[2])
    fields = {day: [*re.findall(r"\d+|[a-z]+", day), "2000"] for day in dict.fromkeys(days)}
    order, seconds = order or date_order(sheet, fields, days[0]), {}
    for day, parts in fields.items():
        try:
            seconds[day] = day_seconds(parts, order)
        except ValueError:
            raise InputError(f"{sheet.locate(days.index(day))}: there is no day {day!r}") from None
    dates = as_times(np.array([seconds[day] for day in days]))
    years = years_of(sheet, dates.month.to_numpy(), year)
    refuse_leap_day(sheet, (dates.month == 2) & (dates.day == 29), years)
    rows = zip(years.tolist(), dates.month.tolist(), dates.day.tolist(), clocks, strict=True)
    return [f"{y}-{month}-{day}{clock}" for y, month, day, clock in rows]
