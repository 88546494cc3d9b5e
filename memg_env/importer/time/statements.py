"""Where a file states its time zone, and in which words."""

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from memg_env.importer.table.grid import Line
from memg_env.importer.table.sheet import Sheet
from memg_env.importer.texts import as_words, folded
from memg_env.importer.time.clock import HOUR_S, Seconds, offset_name, seasonal_offsets_s
from memg_env.importer.time.forms import share
from memg_env.importer.time.vague_zones import local_zones
from memg_env.importer.time.zone_names import (
    NAMED_OFFSETS,
    OFFSET,
    REGIONS,
    offset_seconds,
    place_in,
)
from memg_env.utils.errors import InputError

SAYS_ZONE = re.compile(r"time ?zone|\btz\b|zeitzone|tijdzone|tidszon|fuseau|horari|(utc|gmt) ?off")
SAYS_TIME = re.compile(r"time|zeit|tijd|hour|heure|hora|\bdate|\btid|時")
# The time of an export says nothing about the clock of its data.
ABOUT_THE_FILE = re.compile(r"export|creat|generat|print|download|retriev|updat|erstellt|\bstand\b")
# Names of zones that have other meanings too.
ALSO_WORDS = {
    *("z", "west", "est", "wet", "et", "ct", "mt", "pt", "ppt"),
    *("eastern", "central", "mountain", "pacific"),
}
ZONE_CELL = re.compile(rf"{OFFSET}|{'|'.join(NAMED_OFFSETS)}")
BARE_OFFSET = re.compile(r"[-+]?\d{1,5}(\.\d+)?")


class Statement(NamedTuple):
    """The zones that some words may mean, the likeliest first."""

    zones: tuple[str, ...]
    is_doubtful: bool = False  # the others are likely too


def statements(
    sheet: Sheet, columns: tuple[str, ...], taken: str, site: str | None
) -> Iterator[tuple[str, Statement]]:
    """Each with its place, the one nearest to the stamps first."""
    for name in (*columns, taken):
        if found := zone_in(name, site, is_about_time=name != taken):
            yield f"the name {name!r}", found
    for name, cells in _zone_columns(sheet, columns):
        if cells.nunique() == 1 and (found := zone_in(f"timezone {_tidied(cells.iloc[0])}", site)):
            yield f"the column {name!r}", found
    if sheet.zone:
        yield "the file", Statement((sheet.zone,))
    lines = _lines(sheet)
    for line in sorted(lines, key=lambda line: not re.search("offset", line, re.I)):
        says_zone = SAYS_ZONE.search(_tidied(line))
        is_about_file = ABOUT_THE_FILE.search(line.casefold()) and re.search(r"\d:\d\d", line)
        if (says_zone or not is_about_file) and (found := zone_in(line, site)):
            # The zone of a period's bounds need not be that of the rows.
            if site and not says_zone and re.search(r"\d{4}.{0,8}\d:\d\d", line):
                found = Statement((site, *found.zones), is_doubtful=True)
            yield f"the text {line[:60]!r} above the header", found
    if zones := local_zones("\n".join([*columns, *lines]), site):
        yield "the file", Statement(zones, is_doubtful=True)


def zone_texts(sheet: Sheet, columns: tuple[str, ...]) -> list[str]:
    """All the texts in which a zone may be named."""
    cells = [f"timezone {cells.iloc[0]}" for _, cells in _zone_columns(sheet, columns)]
    return [*columns, *cells, *_lines(sheet)]


def _lines(sheet: Sheet) -> list[str]:
    return [line[:500] for line in _keyed(sheet.preamble[:200])] + sheet.preamble_lines


def zone_in(text: str, site: str | None, is_about_time: bool = False) -> Statement | None:
    if place := place_in(unicodedata.normalize("NFKC", text)):
        return Statement((place,))
    if is_about_time or SAYS_TIME.search(text.casefold()):  # UT may be Utah
        text = re.sub(
            r"(?<=\d )UT\b|(?<=[(\[])UT\b|(?<=\bin )UT\b|(?i:universal time)", "UTC", text
        )
    text = _tidied(text)
    text = re.sub(r"(?<!\w)([ecmp])(?:astern|entral|ountain|acific) ([sd])\w+ time", r"\1\2t", text)
    words = set(re.findall(r"[a-z]+(?:\(s\)[tz])?", text.replace("central europe", "cet ")))
    words = {w for w in words if w not in ALSO_WORDS or _names_a_zone(w, text, is_about_time)}
    if re.search(r"\b(not|nicht) (in )?(utc|gmt)", text):
        return None
    if "cst" in words and site and seasonal_offsets_s(site)[0] == 8 * HOUR_S:  # China's
        return Statement(("UTC+8",))
    if (offset_s := _offset_in(text)) is not None:
        fitting = _site_with_offset(offset_s, site)
        if fitting and re.search(r"\d ?/ ?(utc|gmt)? ?[-+]\d", text):  # such as UTC+1/+2
            return Statement(fitting)
        # Windows names a zone by its winter: "(UTC+01:00) Amsterdam, Berlin".
        if site and re.search(r"\d\) [a-z]{4}", text) and _has_seasons(site, offset_s):
            return Statement((site, offset_name(offset_s)))
        return Statement((offset_name(offset_s), *fitting))
    for region in REGIONS:
        winter, summer, all_year = (words & set(names.split()) for names in region[2:])
        fixed = offset_name(int(HOUR_S * region.hours) + HOUR_S * bool(summer))
        zone = site if site and _has_seasons(site, int(HOUR_S * region.hours)) else region.zone
        if all_year or (summer and (winter or "gmt" in words)):
            return Statement((region.zone or fixed,))
        if summer or winter & {"cet", "eet", "wet"}:  # these mostly stand for the whole year
            return Statement(tuple(dict.fromkeys((zone, region.zone, fixed))), not summer)
        if winter:
            return Statement((fixed, zone) if region.zone else (fixed,), is_doubtful=True)
    return None


def _names_a_zone(word: str, text: str, is_time_column: bool) -> bool:
    """For words with other meanings, as in "Date et heure" or "Central Park"."""
    if re.search(rf"(zone|\btz|\btimes?( are)? in)\W+{word}\W*$", text):
        return True
    if len(word) > 4:
        return bool(re.search(rf"{word} (prevailing )?time", text))
    is_last = re.search(rf"[(\[]{word}[)\]]|(time|ending|beginning) {word}$", text)
    return bool(is_last and (is_time_column or (len(word) > 2 and SAYS_TIME.search(text))))


def offsets_by_row(sheet: Sheet, columns: tuple[str, ...]) -> tuple[str, Seconds] | None:
    """From a column whose offset changes, such as one of CET and CEST."""
    for name, cells in _zone_columns(sheet, columns):
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        offsets = [_cell_offset(_tidied(cell)) for cell in distinct]
        if len(distinct) > 1 and any(offset is not None for offset in offsets):
            if None in offsets:
                row = int((codes == offsets.index(None)).argmax())
                raise InputError(f"{sheet.locate(row)}: {name!r} names no zone here; correct it")
            return name, np.array(offsets, np.int64)[codes]
    return None


def _zone_columns(sheet: Sheet, columns: tuple[str, ...]) -> Iterator[tuple[str, pd.Series]]:
    for name, cells in sheet.frame.items():
        first, words = _tidied(cells.iloc[0]), _tidied(name)
        is_named = SAYS_ZONE.search(words) or words in ("utc", "gmt")
        is_plain = first not in ALSO_WORDS and not BARE_OFFSET.fullmatch(first)
        if (re.fullmatch(r"[-+][01]\d[03]0", first) and "offset" in words) or first == "est":
            is_plain = share(cells, re.compile(r"e[sd]t|[-+][01]\d[03]0")) == 1
        is_zone = (is_plain and ZONE_CELL.fullmatch(first)) or place_in(str(cells.iloc[0]))
        if name not in columns and (is_named or is_zone):
            yield str(name), cells


def _tidied(text: object) -> str:
    text = unicodedata.normalize("NFKC", str(text)).replace("−", "-")
    if place_in(text):
        return text
    return folded(as_words(text))


def _keyed(lines: list[str]) -> Iterator[str]:
    """A row of keys over a row of values, as "key value"."""
    rows = [line.cells for line in lines if isinstance(line, Line)]
    for keys, values in pairwise(rows):
        if not any(map(BARE_OFFSET.fullmatch, keys)) and sum(map(bool, keys)) > 1:
            pairs = zip(keys, values, strict=False)
            yield from (f"{key} {value}" for key, value in pairs if SAYS_ZONE.search(_tidied(key)))


def _offset_in(text: str) -> int | None:
    found = (
        re.search(r"\b(?:utc|gmt) ?([-+] ?\d\d?(?:\.\d\d?|:?\d\d)?)(?![\d])", text)
        or re.search(
            r"(?:zone|\btz|(?:utc|gmt) ?offset)[a-z ()]{0,12}[:= ]+([-+]?\d{1,5}(?:[.:]\d\d?)?)h?$",
            text,
        )
        or re.search(r"\(([-+]\d\d:\d\d)\)", text)
    )
    is_sure = found and (SAYS_ZONE.search(text) or re.search(r"utc|gmt|\([-+]", found[0]))
    return _cell_offset(found[1].replace(" ", "")) if found and is_sure else None


def _cell_offset(text: str) -> int | None:
    """A bare number counts hours, minutes or seconds, by its size."""
    if BARE_OFFSET.fullmatch(text) and not re.fullmatch(r"[-+](0\d|1[0-4])[034][05]", text):
        size = abs(number := float(text))
        offset_s = int(number * (HOUR_S if size <= 14 else 60 if size <= 840 else 1))
    elif ZONE_CELL.fullmatch(text) or re.fullmatch(r"\d\d?:\d\d", text):
        offset_s = offset_seconds(f"+{text}" if text[0].isdigit() else text)
    else:
        return None
    return offset_s if abs(offset_s) <= 14 * HOUR_S and offset_s % 900 == 0 else None


def _has_seasons(zone: str, winter_s: int) -> bool:
    """Whether a zone has this offset in winter, and another in summer."""
    return sorted(seasonal_offsets_s(zone)) == [winter_s, winter_s + HOUR_S]


def _site_with_offset(offset_s: int, site: str | None) -> tuple[str, ...]:
    """The site's zone, if the offset is that of one of its seasons."""
    winters_s = offset_s, offset_s - HOUR_S
    return (site,) if site and any(_has_seasons(site, each) for each in winters_s) else ()
