"""The ways to write a date and a time of day. Rare ones are rewritten in a common form."""

import re
from datetime import date
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from memg_env.data.clock import DAY_S, as_times
from memg_env.importer.sheet import Sheet, sample, share
from memg_env.importer.time.zones import NAMED_OFFSETS, OFFSET
from memg_env.utils.errors import InputError

DateOrder = Literal["dmy", "mdy"]

DAY = (
    r"(?:[a-z]{3,9},? )?"  # a weekday
    r"(\d{1,4}[-./ ]+(?:\d\d?|[a-z]{3,9})[-./ ]+\d{1,4}|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{8})"
)
CLOCK = (
    r"(\d\d?[:.h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?|\d{4})(?: uhr)?"
)
ZONE = (
    rf"\(?({OFFSET}|{'|'.join(sorted(NAMED_OFFSETS.keys() - {'cst'}))})\)?"  # CST has two meanings
)
UNTIL = r"( +(?:[-–]|to|bis) +\w.*|[–/]\d.*)?"
STAMP = re.compile(rf"{DAY}(?:[t ,:_]+{CLOCK})? ?(?:{ZONE})??{UNTIL}")
CLOCK_ALONE = re.compile(rf"{CLOCK}(?: ?[-–] ?{CLOCK})?")
JUST_A_NUMBER = re.compile(r"\d{8}|\d{1,3}([. ]\d{3})+")
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]

MONTH_DAY_HOUR = r"(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])[t :_-]?([01]\d|2[0-4])"
COMPACT_DAY = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
COMPACT = re.compile(
    rf"((?:19|20)\d\d){MONTH_DAY_HOUR}(?::?([0-5]\d))?(?::?([0-5]\d))?(?:\.0+)?( ?{ZONE})?"
)
# YYMMDDHHMM. As Unix time, these would lie after 2033.
SHORT_COMPACT = re.compile(rf"[23]\d{MONTH_DAY_HOUR}[0-5]\d")
CLOCK_WORD = r"(?:(?:kl|klo|um|om|at|ore)\.? ?)"
HOUR = r"(\d\d?)(?:[:.h](\d\d)(?::00)?| ?h)?"
HOUR_RANGE = re.compile(rf"{CLOCK_WORD}?{HOUR} ?(?:[-–~]|to|bis) ?{HOUR}(?: ?(?:uhr|h))?")
DATED_RANGE = re.compile(rf"{DAY}[t ,_]+{HOUR_RANGE.pattern}")
WORDED = re.compile(rf"{DAY},? {CLOCK_WORD}(\d\d?)([:.]\d\d.*)?")
DATED_HOUR = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})[t ](\d\d?)h?(z?)")
# Unix milliseconds, as .NET writes them into JSON. An offset after them changes nothing.
DOTNET = re.compile(r"\\?/date\((\d{12,13})(?:[-+]\d{4})?\)\\?/")

TYPICAL_YEAR = 2021
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
# "14.07" alone is a number.
YEARLESS = re.compile(
    rf"(\d\d?[-/]\d\d?|\d\d?\.\d\d?(?:\.|(?= ))|\d\d?\.?[ -]{MONTH}|{MONTH}[ -]\d\d?)"
    r"((?:[t ,]+\d\d?:\d\d.*)?)"
)


def date_order(sheet: Sheet, days: dict[str, list[str]], first: str) -> DateOrder:
    ambiguous = [
        (int(p[0]), int(p[1])) for p in days.values() if len(p[0]) <= 2 and (p[0] + p[1]).isdigit()
    ]
    is_dmy, is_mdy = (any(pair[place] > 12 for pair in ambiguous) for place in (0, 1))
    if not ambiguous or (all(day == month for day, month in ambiguous) and not is_mdy):
        return "dmy"
    if not is_dmy and not is_mdy:
        raise InputError(
            f"{sheet.locate(0)}: {first!r} could be day-first or month-first; "
            "pass --date-order dmy or --date-order mdy to memg import"
        )
    sheet.note(f"dates are {'day' if is_dmy else 'month'}-first")
    return "dmy" if is_dmy else "mdy"


def day_seconds(fields: list[str], order: DateOrder) -> int:
    if len(fields) == 1:
        fields = [fields[0][:4], fields[0][4:6], fields[0][6:]]
    if len(fields[0]) == 4 and fields[0].isdigit():
        year, month, day = fields
    elif fields[0].isalpha() or (order == "mdy" and fields[1].isdigit()):
        month, day, year = fields
    else:
        day, month, year = fields
    number = int(month) if month.isdigit() else MONTHS.index(month[:3]) + 1
    moment = date(int(year) + 2000 * (len(year) <= 2), number, int(day))
    if not 1800 < moment.year < 2200:
        raise ValueError(moment)
    return (moment - date(1970, 1, 1)).days * DAY_S


@lru_cache(maxsize=100_000)
def clock_seconds(clock: str | None) -> int:
    if clock is None:
        return 0
    digits = f"{clock[:2]}:{clock[2:]}" if clock.isdigit() else clock
    fields = re.findall(r"\d+", digits)
    hour, minute, second = map(int, [*fields, "0", "0"][:3])
    if half := re.search(r"[ap]", clock):
        if not 1 <= hour <= 12:
            raise ValueError(clock)
        hour = hour % 12 + 12 * (half[0] == "p")
    seconds = 3600 * hour + 60 * minute + second + (len(fields) == 4 and fields[3][0] >= "5")
    if minute > 59 or second > 59 or seconds > DAY_S:
        raise ValueError(clock)
    return seconds


def respelled(texts: list[str]) -> list[str]:
    """A text that does not fit its column's spelling stays, and is reported by its line."""
    some = sample(texts)
    if share(some, SHORT_COMPACT) == 1 > share(some, COMPACT):
        texts, some = [f"20{text}" for text in texts], [f"20{text}" for text in some]
    for pattern, rewrite, fits in (
        (COMPACT, _compact, True),
        (DOTNET, lambda match: f"{np.datetime64(int(match[1]) // 1000, 's')}z".lower(), True),
        (DATED_RANGE, _range, _are_ranges(some)),
        (WORDED, lambda match: f"{match[1]} {match[2]}{match[3] or ':00'}", True),
        (DATED_HOUR, lambda match: f"{match[1]} {match[2]}:00{match[3]}", True),
    ):
        if fits and share(some, pattern) > 0.5:
            return [rewrite(match) if (match := pattern.fullmatch(t)) else t for t in texts]
    return texts


def _compact(match: re.Match[str]) -> str:
    year, month, day, hour, minute, second, zone, _ = match.groups("")
    return f"{year}-{month}-{day} {hour}:{minute or '00'}:{second or '00'}{zone}"


def _range(match: re.Match[str]) -> str:
    day, hour, minute, last_hour, last_minute = match.groups("00")
    return f"{day} {hour}:{minute} - {last_hour}:{last_minute}"


def _are_ranges(texts: list[str]) -> bool:
    """In "04:00-05:00" the end of a range moves with its start, and a UTC offset does not."""
    matches = [match.groups("0") for text in texts if (match := DATED_RANGE.fullmatch(text))]
    spans = [(60 * int(h) + int(m), 60 * int(to_h) + int(to_m)) for _, h, m, to_h, to_m in matches]
    lengths = {(end - start) % 1440 for start, end in spans}
    return len({end for _, end in spans}) > len(lengths)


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
