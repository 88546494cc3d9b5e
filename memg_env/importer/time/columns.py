"""Which columns hold the times."""

import re

import pandas as pd

from memg_env.importer.table.cells import SERIAL_DAY
from memg_env.importer.table.sheet import Sheet
from memg_env.importer.texts import folded
from memg_env.importer.time.forms import CLOCK_ALONE, JUST_A_NUMBER, STAMP, sample, share
from memg_env.importer.time.slots import SAYS_HOUR, SLOT, counts_slots
from memg_env.importer.time.spellings import CLOCK_WORD, COMPACT_DAY, HOUR_RANGE, respelled
from memg_env.importer.time.years import YEARLESS
from memg_env.importer.values.units import without_unit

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
    clocks = clocks or [name for name in others if counts_slots(name, frame[name], frame[best])]
    minutes = [name for name in others if _part(name) == "minute" and _counts_minutes(frame[name])]
    is_hour = bool(clocks) and _part(clocks[0]) == "hour" and share(frame[clocks[0]], SLOT) == 1
    return [best, *clocks[:1], *minutes[:is_hour]]


def part_columns(sheet: Sheet) -> dict[str, str]:
    found: dict[str, str] = {}
    for name in sheet.names:
        part = "minute" if name == "mm" and "hour" in found else _part(name)
        # "min" may as well be a minimum.
        if part and (part != "minute" or len(name) > 3 or _counts_minutes(sheet.frame[name])):
            found.setdefault(part, name)
    return found if {"month", "day", "hour"} <= found.keys() else {}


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


def holds_hhmm(cells: pd.Series) -> bool:
    """Times of day as numbers: 0, 30, 100, … 2330."""
    return share(cells, HHMM) == 1 and max(map(int, sample(cells))) > 1200


def _is_unusual_date(texts: list[str]) -> bool:
    if share(texts, HOUR_RANGE) > 0.5 and share(texts, re.compile(r"0+-.*|2[23]-(2[34]|00)")) > 0:
        return False  # "01-02" is an hour here
    if share(texts, COMPACT_DAY) == 1 or share(texts, YEARLESS) > 0.5:
        return True
    return (usual := respelled(texts)) != texts and share(usual, STAMP) > 0.5


def _has_clock(text: str) -> bool:
    match = YEARLESS.fullmatch(text) or STAMP.fullmatch(text)
    return bool(match and (match[2] or "").strip("0: t,"))


def _holds_clocks(name: str, cells: pd.Series) -> bool:
    if share(cells, CLOCK_ALONE) > 0.5 and share(cells, re.compile(".*(:|[ap]m).*")) > 0.5:
        return True
    if share(cells, WORDED_CLOCK) > 0.5 or (share(cells, HOUR_RANGE) > 0.5 and cells.nunique() > 1):
        return True
    return bool(re.search("time|zeit|hhmm", name.casefold())) and holds_hhmm(cells)
