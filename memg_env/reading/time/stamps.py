"""Time stamps as they are written: which columns hold them, and what they say."""

import re
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.errors import InputError
from memg_env.reading.table.sheet import Sheet
from memg_env.reading.time.weather import TYPICAL_YEAR
from memg_env.reading.values.numbers import read_numbers
from memg_env.reading.values.units import without_unit

DateOrder = Literal["dmy", "mdy"]
Seconds = NDArray[np.int64]

DAY = (
    r"(?:[a-z]{3,9},? )?"  # a weekday
    r"(\d{1,4}[-./ ]+(?:\d\d?|[a-z]{3,9})[-./ ]+\d{1,4}|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{8})"
)
CLOCK = (
    r"(\d\d?[:.h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?|\d{4})(?: uhr)?"
)
ZONE = r"\(?(z|(?:utc|gmt)?[-+]\d\d?(?::?\d\d)?|utc|gmt|cest|cet|bst)\)?"
UNTIL = r"( +(?:[-–]|to|bis) +\w.*|[–/]\d.*)?"
STAMP = re.compile(rf"{DAY}(?:[t ,:_]+{CLOCK})? ?(?:{ZONE})??{UNTIL}")
CLOCK_ALONE = re.compile(rf"{CLOCK}(?: ?[-–] ?{CLOCK})?")
JUST_A_NUMBER = re.compile(r"\d{8}|\d{1,3}([. ]\d{3})+")
NAMED_OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "cet": 3600, "cest": 7200, "bst": 3600}
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
SAYS_END = re.compile(r"\b(end|ending|ende|until|to|bis|tot|fin|fim)\b")
SAYS_TIME = re.compile(r"time|date|zeit|datum|stamp")
PARTS = ("year", "month", "day", "hour", "minute")


@dataclass(frozen=True)
class Stamps:
    written: Seconds  # since 1970, on the clock that the file uses
    offsets: Seconds | None = None  # from UTC, where the file gives them
    zone: str | None = None  # where the header names one
    side: Literal["start", "end"] | None = None  # of the interval, where the file shows it
    is_standard_time: bool = False


def read_stamps(
    sheet: Sheet,
    columns: tuple[str, ...] = (),
    order: DateOrder | None = None,
    year: int | None = None,
) -> Stamps | None:
    """None if the sheet has no dates."""
    names = [sheet.find(column) for column in columns] or _time_columns(sheet)
    if not names:
        return _from_parts(sheet, year)
    header = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", " ".join(names)).casefold()
    named = re.search(r"\b(utc|gmt)\b(?! ?[-+/])|\bcet/cest\b", header)
    zone = None if named is None else "UTC" if named[1] else "Europe/Brussels"
    if [name.casefold() for name in names] != ["time"]:
        sheet.note(f"times are from {' and '.join(map(repr, names))}")
    cells = sheet.frame[names[0]]
    if cells.dtype.kind == "M" and len(names) == 1 and not cells.isna().any():
        written = _seconds(cells.dt.tz_localize(None))
        offsets = None if cells.dt.tz is None else written - _seconds(cells.dt.tz_convert(None))
        return Stamps(written, offsets, zone, "end" if SAYS_END.search(header) else None)
    if _share(cells, re.compile(r"\d{5}([.,]\d+)?|\d{10}|\d{13}")) > 0.5:
        return _from_counts(sheet, names[0], zone)
    texts = [_plain(cell) for cell in cells]
    if len(names) > 1:
        texts = [
            _joined(day, clock) for day, clock in zip(texts, _clocks(sheet, names[1]), strict=True)
        ]
    return _from_texts(sheet, texts, order, zone, bool(SAYS_END.search(header)))


def _plain(cell: object) -> str:
    return " ".join(str(cell).casefold().split())


def _seconds(times: pd.Series) -> Seconds:
    return times.dt.round("s").to_numpy("datetime64[s]").astype(np.int64)


def _share(cells: pd.Series, pattern: re.Pattern[str]) -> float:
    sample = cells.iloc[:: max(len(cells) // 50, 1)]
    return float(np.mean([bool(pattern.fullmatch(_plain(c))) for c in sample]))


def _time_columns(sheet: Sheet) -> list[str]:
    """A date and time, or a date and then a time: UTC before local, and starts before ends."""
    frame = sheet.frame.loc[:, ~sheet.frame.columns.duplicated()]
    says_time = {name: bool(SAYS_TIME.search(str(name).casefold())) for name in frame}
    dated = [name for name in frame if _share(frame[name], STAMP) > 0.5]
    dated = [name for name in dated if says_time[name] or _share(frame[name], JUST_A_NUMBER) < 0.5]
    if not dated:
        named = [str(name) for name in frame if says_time[name]]
        return named[:1] if not _part_columns(sheet) else []
    names = list(map(str, dated))
    best = min(
        names,
        key=lambda n: (n != "time", "utc" not in n.casefold(), bool(SAYS_END.search(n.casefold()))),
    )
    matches = (STAMP.fullmatch(_plain(cell)) for cell in frame[best].head(2000))
    if any(match and (match[2] or "").strip("0:") for match in matches):  # it has times of its own
        return [best]
    others = [str(name) for name in frame if name not in names]
    clocks = [
        n
        for n in others
        if _share(frame[n], CLOCK_ALONE) > 0.5
        and _share(frame[n], re.compile(".*(:|[ap]m).*")) > 0.5
    ]
    clocks += [
        name for name in others if re.match(r"hour|stunde|hora|heure|uur|he$", name.casefold())
    ]
    return [best, *clocks[:1]]


def _clocks(sheet: Sheet, column: str) -> list[str]:
    texts = [_plain(cell) for cell in sheet.frame[column]]
    if all(text.isdigit() and len(text) <= 2 for text in texts):
        return [f"{text}:00" for text in texts]
    # A spreadsheet turns 24:00 into a duration of one day.
    texts = ["24:00" if text.startswith(("1 day", "1900-01-01 00")) else text for text in texts]
    return [re.sub(r" ?[-–] ?", " - ", text) for text in texts]


def _joined(day: str, clock: str) -> str:
    return f"{day.removesuffix(' 00:00:00')} {clock}"


def _from_texts(
    sheet: Sheet, texts: list[str], order: DateOrder | None, zone: str | None, says_end: bool
) -> Stamps:
    parts = []
    for row, text in enumerate(texts):
        if (match := STAMP.fullmatch(text)) is None:
            raise InputError(
                f"{sheet.locate(row)}: {text!r:.50} is not a date and time such as "
                "2024-06-18 13:00; correct it, or name the column with --time"
            )
        parts.append(match.groups())
    days = {
        text: re.findall(r"\d+|[a-z]+", text) for text in dict.fromkeys(part[0] for part in parts)
    }
    order = order or _date_order(sheet, days, parts[0][0])
    written, offsets, day_seconds = np.empty(len(parts), np.int64), [], {}
    for row, (day, clock, offset, _) in enumerate(parts):
        try:
            if day not in day_seconds:
                day_seconds[day] = _day_seconds(days[day], order)
            written[row] = day_seconds[day] + _clock_seconds(clock)
        except ValueError:
            raise InputError(
                f"{sheet.locate(row)}: there is no such time as {texts[row]!r}"
            ) from None
        if (offset is None) != (parts[0][2] is None):
            raise InputError(f"{sheet.locate(row)}: give either every time a UTC offset, or none")
        offsets.append(offset and _offset_seconds(offset))
    is_range = parts[0][3] is not None
    is_end = says_end or any(
        _clock_seconds(clock) == 86400 for clock in {part[1] for part in parts}
    )
    side: Literal["start", "end"] | None = "start" if is_range else "end" if is_end else None
    return Stamps(written, None if parts[0][2] is None else np.array(offsets, np.int64), zone, side)


def _date_order(sheet: Sheet, days: dict[str, list[str]], first: str) -> DateOrder:
    doubtful = [
        (int(p[0]), int(p[1])) for p in days.values() if len(p[0]) <= 2 and (p[0] + p[1]).isdigit()
    ]
    is_dmy, is_mdy = (any(pair[place] > 12 for pair in doubtful) for place in (0, 1))
    if not doubtful or (all(day == month for day, month in doubtful) and not is_mdy):
        return "dmy"
    if not is_dmy and not is_mdy:
        raise InputError(
            f"{sheet.locate(0)}: {first!r} could be day-first or month-first; "
            "pass --date-order dmy or --date-order mdy to memg import"
        )
    sheet.note(f"dates are {'day' if is_dmy else 'month'}-first")
    return "dmy" if is_dmy else "mdy"


def _day_seconds(fields: list[str], order: DateOrder) -> int:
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
    return (moment - date(1970, 1, 1)).days * 86400


@lru_cache(maxsize=100_000)
def _clock_seconds(clock: str | None) -> int:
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
    if minute > 59 or second > 59 or seconds > 86400:
        raise ValueError(clock)
    return seconds


@lru_cache
def _offset_seconds(text: str) -> int:
    if text in NAMED_OFFSETS:
        return NAMED_OFFSETS[text]
    sign, hours, minutes = re.findall(r"([-+])(\d\d?):?(\d\d)?$", text)[0]
    return int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0))


def _from_counts(sheet: Sheet, column: str, zone: str | None) -> Stamps:
    counts = read_numbers(sheet, column)
    middle = float(np.nanmedian(counts))
    is_serial = middle < 1e6
    seconds = (counts - 25569) * 86400 if is_serial else counts / (1000 if middle > 1e11 else 1)
    if not (is_sane := np.abs(seconds) < 7e9).all():
        raise InputError(f"{sheet.locate(int(is_sane.argmin()))}: {column!r} holds no time")
    sheet.note(f"{column!r} counts {'spreadsheet days' if is_serial else 'Unix time'}")
    written = (60 * np.round(seconds / 60) if is_serial else np.round(seconds)).astype(np.int64)
    return Stamps(written, zone=zone if is_serial else "UTC")


def _part_columns(sheet: Sheet) -> dict[str, str]:
    found = {part: name for name in sheet.names if (part := without_unit(name).casefold()) in PARTS}
    return found if {"month", "day", "hour"} <= found.keys() else {}


def _from_parts(sheet: Sheet, year: int | None) -> Stamps | None:
    if not (columns := _part_columns(sheet)):
        return None
    parts = pd.DataFrame({part: read_numbers(sheet, name) for part, name in columns.items()})
    if is_typical := "year" not in parts:
        parts["year"] = year or TYPICAL_YEAR
        sheet.note(
            f"it has no year: placed in {year or TYPICAL_YEAR} (see --year), in standard time"
        )
    days = pd.to_datetime(parts[["year", "month", "day"]].where(parts.abs() < 1e4), errors="coerce")
    minutes = 60 * parts["hour"] + parts.get("minute", 0)
    if (wrong := days.isna() | ~minutes.between(0, 1440)).any():
        raise InputError(f"{sheet.locate(int(wrong.argmax()))}: there is no such date and hour")
    written = _seconds(days) + 60 * minutes.to_numpy(np.int64)
    return Stamps(
        written, side="end" if (minutes == 1440).any() else "start", is_standard_time=is_typical
    )
