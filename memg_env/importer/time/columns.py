"""Which columns hold the times: as stamps, as a date's parts, or as a day's numbered slots."""

import re
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import DAY_S, HOUR_S, Seconds, as_times, first_moment
from memg_env.data.units import folded, without_unit
from memg_env.importer.grid import SERIAL_DAY
from memg_env.importer.sheet import Sheet, sample, share
from memg_env.importer.time.spellings import (
    CLOCK_ALONE,
    CLOCK_WORD,
    COMPACT_DAY,
    HOUR_RANGE,
    JUST_A_NUMBER,
    STAMP,
    YEARLESS,
    respelled,
)
from memg_env.utils.errors import InputError

# A letter or a star marks the autumn's second hour.
SLOT = re.compile(r"(?:he|h|hour|sp|q|p)? ?(\d{1,3})(?:\.0)?[abx*]?")
SAYS_HOUR = re.compile(r"hour|stunde|hora|heure|uur|(he|hh|hr|ora|godzina|hodina)$")
NAMES_A_THING = re.compile(r"(?<![a-z])id\b|meter|station|zone|region|site|node|channel")
PER_HOUR = {24 * n + change * n: n for n in (1, 2, 4, 6, 12) for change in (-1, 0, 1)}

SAYS_END = re.compile(r"\b(end|ending|ende|until|to|bis|tot|fin|fim)\b")
SAYS_TIME = re.compile(r"time|date|zeit|datum|stamp|yymm")
HHMM = re.compile(r"(?:[01]?\d|2[0-4])?[0-5]\d|\d")
WORDED_CLOCK = re.compile(rf"{CLOCK_WORD}\d\d?[:.]\d\d")
PARTS = {
    "year": r"year|yr|yy(yy)?|jahr|jaar|ann[eé]e|año|ann?o|år",
    "month": r"month|mon?|mm|monat|maand|mois|m[eê]s|mese|månad",
    "day": r"day|dy|dd|tag|dag|jour|d[ií]a|giorno",
    "hour": r"hour|hr|hh|stunde|uur|heure|h?ora|timme",
    "minute": r"minut(e|es|en|o)?|min|mi|mn|minuut",
}


class DaySlots(NamedTuple):
    """Where each row's slot ends, counted from its date's midnight."""

    ends_s: Seconds
    step_s: int
    first: int  # the number of a day's first slot


def time_columns(sheet: Sheet) -> list[str]:
    """A date and time, or a date and then a time: UTC before local, and starts before ends."""
    frame = sheet.frame.loc[:, ~sheet.frame.columns.duplicated()]
    named = [str(name) for name in frame if SAYS_TIME.search(str(name).casefold())]
    some = {str(name): sample(frame[name]) for name in frame}
    dated = [
        name
        for name, texts in some.items()
        if share(texts, STAMP) > 0.5 and (name in named or share(texts, JUST_A_NUMBER) < 0.5)
    ]
    if not dated and part_columns(sheet):
        return []
    # A meter's number may look like a compact date, so these come second.
    dated = dated or [
        name
        for name, texts in some.items()
        if _is_unusual_date(texts) and (name in named or len(set(texts)) > 1)
    ]
    dated = dated or [name for name in named[:1] if share(some[name], SERIAL_DAY) == 1]
    if not dated:
        return named[:1]
    best = min(
        dated,
        key=lambda n: (n != "time", "utc" not in n.casefold(), bool(SAYS_END.search(n.casefold()))),
    )
    if any(map(_has_clock, respelled([folded(cell) for cell in frame[best].head(2000)]))):
        return [best]
    others = [name for name in some if name not in dated or share(some[name], HOUR_RANGE) > 0.5]
    clocks = [name for name in others if name != best and _holds_clocks(name, frame[name])]
    clocks += [name for name in others if SAYS_HOUR.match(name.casefold())]
    clocks = clocks or [name for name in others if _counts_slots(name, frame[name], frame[best])]
    minutes = [name for name in others if _part(name) == "minute" and _counts_minutes(frame[name])]
    is_hour = bool(clocks) and _part(clocks[0]) == "hour" and share(frame[clocks[0]], SLOT) == 1
    return [best, *clocks[:1], *minutes[:is_hour]]


def _is_unusual_date(texts: list[str]) -> bool:
    if share(texts, HOUR_RANGE) > 0.5 and share(texts, re.compile(r"0+-.*|2[23]-(2[34]|00)")) > 0:
        return False  # "01-02" is an hour here
    if share(texts, COMPACT_DAY) == 1 or share(texts, YEARLESS) > 0.5:
        return True
    rewritten = respelled(texts)
    return rewritten != texts and share(rewritten, STAMP) > 0.5


def _has_clock(text: str) -> bool:
    match = YEARLESS.fullmatch(text) or STAMP.fullmatch(text)
    return bool(match and (match[2] or "").strip("0: t,"))


def _holds_clocks(name: str, cells: pd.Series) -> bool:
    if share(cells, CLOCK_ALONE) > 0.5 and share(cells, re.compile(".*(:|[ap]m).*")) > 0.5:
        return True
    if share(cells, WORDED_CLOCK) > 0.5 or (share(cells, HOUR_RANGE) > 0.5 and cells.nunique() > 1):
        return True
    return bool(re.search("time|zeit|hhmm", name.casefold())) and holds_hhmm(cells)


def _counts_slots(name: str, cells: pd.Series, days: pd.Series) -> bool:
    """Whether a column counts up through whole days, whatever its name."""
    if NAMES_A_THING.search(name.casefold()) or (numbers := slot_numbers(cells)) is None:
        return False
    if numbers.min() > 1 or numbers.max() + 1 - numbers.min() not in PER_HOUR:
        return False
    by_day = pd.Series(numbers).groupby(days.to_numpy()).agg(["min", "max", "nunique"])
    is_whole = by_day["nunique"] >= 0.9 * (by_day["max"] - by_day["min"] + 1)
    return bool(is_whole.mean() >= 0.5 and by_day["nunique"].max() >= 23)


def _part(name: str) -> str | None:
    bare = without_unit(name).casefold()
    return next((part for part, words in PARTS.items() if re.fullmatch(words, bare)), None)


def _counts_minutes(cells: pd.Series) -> bool:
    """Evenly through the hour."""
    texts = [folded(cell).removesuffix(".0") for cell in cells.unique()[:62]]
    if len(texts) < 2 or not all(text.isdecimal() for text in texts):
        return False
    minutes = sorted({int(text) % 60 for text in texts})
    return minutes == list(range(minutes[0], 60, max(60 // len(minutes), 1)))


def part_columns(sheet: Sheet) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in sheet.names:
        part = "minute" if name == "mm" and "hour" in found else _part(name)
        # "min" may as well be a minimum.
        if part and (part != "minute" or len(name) > 3 or _counts_minutes(sheet.frame[name])):
            found.setdefault(part, name)
    return found if {"month", "day", "hour"} <= found.keys() else {}


def slot_numbers(cells: pd.Series) -> NDArray[np.int64] | None:
    if share(cells, SLOT) < 1:
        return None
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    numbers = [int(match[1]) for cell in distinct if (match := SLOT.fullmatch(folded(cell)))]
    return np.array(numbers)[codes] if len(numbers) == len(distinct) else None


def read_slots(sheet: Sheet, column: str, numbers: NDArray[np.int64]) -> DaySlots:
    highest, is_hour = int(numbers.max()), bool(SAYS_HOUR.match(column.casefold()))
    first = int(numbers.min() > 0 and (highest >= 24 or (highest == 23 and not is_hour)))
    per_hour = 1 if highest < 24 else PER_HOUR.get(highest + 1 - first)
    if per_hour is None:
        raise InputError(
            f"{sheet.locate(int(numbers.argmax()))}: {column!r} counts to {highest}, "
            "and a day has 24, 48 or 96 slots; correct it"
        )
    if first or not is_hour:
        sheet.note(f"{column!r} numbers each day's slots of {60 // per_hour} minutes from {first}")
    return DaySlots((numbers + 1 - first) * (HOUR_S // per_hour), HOUR_S // per_hour, first)


def counted_through(
    sheet: Sheet, days: Seconds, ends_s: Seconds, step_s: int, zone: tzinfo
) -> tuple[NDArray[np.bool_], Seconds]:
    """The rows of clock-change days whose slots count elapsed time, and when they start.

    Such days have 23 or 25 hours of slots. Others skip or repeat a number, as the clock does.
    """
    distinct, codes = np.unique(days, return_inverse=True)
    begins = first_moment(distinct, zone)
    lengths_s = first_moment(distinct + DAY_S, zone) - begins
    if (beyond := ends_s > np.maximum(lengths_s, DAY_S)[codes]).any():
        row = int(beyond.argmax())
        raise InputError(
            f"{sheet.locate(row)}: {as_times(days)[row]:%Y-%m-%d} has more slots than that day "
            f"has in {zone}; give the zone whose clocks went back then with --timezone"
        )
    is_counted, ends_s = np.zeros(len(days), bool), ends_s.copy()
    for day in np.flatnonzero(lengths_s != DAY_S):
        rows = np.flatnonzero(codes == day)
        ends = ends_s[rows]
        if lengths_s[day] < DAY_S:
            is_counted[rows] = ends.max() <= lengths_s[day] and not _skips_an_hour(ends, step_s)
        else:
            is_counted[rows] = ends.max() > DAY_S or len(set(ends)) == len(ends)
            if len(ends) * step_s == lengths_s[day] and _has_extra_hour_inside(ends):
                ends_s[rows] = step_s * np.arange(1, len(ends) + 1)
    return is_counted, begins[codes] + ends_s - step_s


def _skips_an_hour(ends_s: Seconds, step_s: int) -> bool:
    early = np.unique(ends_s[ends_s <= 5 * HOUR_S])
    return bool((np.diff(early) == HOUR_S + step_s).any())


def _has_extra_hour_inside(ends_s: Seconds) -> bool:
    """As in 1, 2, 25, 3, where 25 is the repeated hour."""
    return bool(ends_s[0] < ends_s[-1] == DAY_S and (np.diff(ends_s[ends_s <= DAY_S]) > 0).all())


def holds_hhmm(cells: pd.Series) -> bool:
    """Times of day as numbers: 0, 30, 100, … 2330."""
    return share(cells, HHMM) == 1 and max(map(int, sample(cells))) > 1200
