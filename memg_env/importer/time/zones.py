"""The words for time zones, and the places in which a file states its own."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from datetime import datetime
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from memg_env.data.clock import (
    HOUR_S,
    SAYS_ZONE,
    Seconds,
    find_zone,
    offset_name,
    standard_offset_s,
)
from memg_env.data.units import as_words, folded
from memg_env.importer.grid import PreambleLine
from memg_env.importer.sheet import Sheet, share
from memg_env.utils.errors import InputError

OFFSET = r"(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?"

AMBIGUOUS_ZONES = {
    "IST": ("Asia/Kolkata", "Europe/Dublin", "Asia/Jerusalem"),
    "AST": ("America/Halifax", "America/Puerto_Rico", "Asia/Riyadh"),
    "ADT": ("America/Halifax",),
    "GST": ("Asia/Dubai",),
    "NST": ("America/St_Johns",),
    "PKT": ("Asia/Karachi",),
    "ICT": ("Asia/Bangkok",),
    "WIB": ("Asia/Jakarta",),
    "MYT": ("Asia/Kuala_Lumpur",),
    "PHT": ("Asia/Manila",),
    "TRT": ("Europe/Istanbul",),
    "WAT": ("Africa/Lagos",),
    "CAT": ("Africa/Maputo",),
    "EAT": ("Africa/Nairobi",),
    "ART": ("America/Argentina/Buenos_Aires",),
    "CLT": ("America/Santiago",),
    "COT": ("America/Bogota",),
    "MET": ("Europe/Brussels",),
}
ANY_NAME = "|".join(AMBIGUOUS_ZONES)
# Most of these are words too, so they count only beside a word for time, or after a clock's time.
ABBREVIATION = re.compile(
    rf"(?:(?i:time|zeit|tijd|hour|date|zone|\btz)\w*(?: are| is)?(?: in)?|\d:\d\d)"
    rf"[\W_]+({ANY_NAME})"
    r"(?![\w-])"
)
ANY_ZONE = re.compile(
    r"(?:time[ _]?zone|zeitzone|tijdzone)[\s:=]+(?!.*(?:local|lokal))(\w.*)", re.I
)
STANDARD = re.compile(r"\bLST\b|(?i:local standard time)")
SOLAR = re.compile(r"solar time|NASA/POWER", re.I)
LONGITUDE = re.compile(r"\blon(?:gitude)?\b[^\d-]{0,20}(-?\d{1,3}(?:\.\d+)?)°? ?(W\b)?", re.I)

SAYS_TIME = re.compile(r"time|zeit|tijd|hour|heure|hora|\bdate|\btid|時")
# The time of an export says nothing about the clock of its data.
ABOUT_THE_FILE = re.compile(r"export|creat|generat|print|download|retriev|updat|erstellt|\bstand\b")
# Names of zones that have other meanings too.
ALSO_WORDS = {
    *("z", "west", "est", "wet", "et", "ct", "mt", "pt", "ppt"),
    *("eastern", "central", "mountain", "pacific"),
}
BARE_OFFSET = re.compile(r"[-+]?\d{1,5}(\.\d+)?")


class Region(NamedTuple):
    """A clock, with its abbreviations in winter, in summer and all year."""

    zone: str
    hours: float  # ahead of UTC in winter
    winter: str
    summer: str = ""
    all_year: str = ""


REGIONS = (
    Region("Europe/London", 0, "", "bst"),
    Region("Europe/Lisbon", 0, "wet wez", "west wesz"),
    Region("Europe/Brussels", 1, "cet mez", "cest mesz cedt", "ce(s)t me(s)z"),
    Region("Europe/Athens", 2, "eet oez", "eest oesz"),
    Region("America/New_York", -5, "est", "edt", "ept et eastern"),
    Region("America/Chicago", -6, "cst", "cdt", "cpt ct central"),
    Region("America/Denver", -7, "mst", "mdt", "mpt mt mountain"),
    Region("America/Los_Angeles", -8, "pst", "pdt", "ppt pt pacific"),
    Region("America/Anchorage", -9, "akst", "akdt"),
    Region("America/Halifax", -4, ""),
    Region("America/St_Johns", -3.5, ""),
    Region("Australia/Sydney", 10, "aest", "aedt"),
    Region("Australia/Adelaide", 9.5, "acst", "acdt"),
    Region("Pacific/Auckland", 12, "nzst", "nzdt"),
    *(
        Region("", hours, names)
        for hours, names in (
            (0, "z utc gmt"),
            (-10, "hst"),
            (-3, "brt"),
            (2, "sast"),
            (3, "msk"),
            (8, "awst sgt hkt"),
            (9, "jst kst"),
        )
    ),
)
NAMED_OFFSETS = {
    name: int(3600 * region.hours) + ahead_s
    for region in REGIONS
    for names, ahead_s in ((region.winter, 0), (region.summer, 3600))
    for name in names.split()
}
ZONE_CELL = re.compile(rf"{OFFSET}|{'|'.join(NAMED_OFFSETS)}")


class Statement(NamedTuple):
    """The zones that some words may mean, the likeliest first."""

    zones: tuple[str, ...]
    is_ambiguous: bool = False  # the others are likely too


def statements(
    sheet: Sheet, columns: tuple[str, ...], taken: str, site: str | None
) -> Iterator[tuple[str, Statement]]:
    """Each with its place, the one nearest to the stamps first."""
    for name in (*columns, taken):
        if found := _zone_in(name, site, is_about_time=name != taken):
            yield f"the name {name!r}", found
    for name, cells in _zone_columns(sheet, columns):
        if cells.nunique() == 1 and (found := _zone_in(f"timezone {_tidied(cells.iloc[0])}", site)):
            yield f"the column {name!r}", found
    if sheet.zone:
        yield "the file", Statement((sheet.zone,))
    lines = _lines(sheet)
    for line in sorted(lines, key=lambda line: not re.search("offset", line, re.I)):
        says_zone = SAYS_ZONE.search(_tidied(line))
        is_about_file = ABOUT_THE_FILE.search(line.casefold()) and re.search(r"\d:\d\d", line)
        if (says_zone or not is_about_file) and (found := _zone_in(line, site)):
            # The zone of a period's bounds need not be that of the rows.
            if site and not says_zone and re.search(r"\d{4}.{0,8}\d:\d\d", line):
                found = Statement((site, *found.zones), is_ambiguous=True)
            yield f"the text {line[:60]!r} above the header", found
    if zones := _local_zones("\n".join([*columns, *lines]), site):
        yield "the file", Statement(zones, is_ambiguous=True)


def _zone_in(text: str, site: str | None, is_about_time: bool = False) -> Statement | None:
    if place := _place_in(unicodedata.normalize("NFKC", text)):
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
    if "cst" in words and site and _seasonal_offsets_s(site)[0] == 8 * HOUR_S:  # China's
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
            return Statement((fixed, zone) if region.zone else (fixed,), is_ambiguous=True)
    return None


def _place_in(text: str) -> str | None:
    """A name such as Europe/Berlin."""
    areas = "africa|america|antarctica|asia|atlantic|australia|europe|indian|pacific|etc|us|canada"
    names = re.findall(rf"\b(?:{areas})/[\w/+-]+", text.casefold())
    return next((_places()[name] for name in names if name in _places()), None)


@cache
def _places() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones()}


def _tidied(text: object) -> str:
    text = unicodedata.normalize("NFKC", str(text)).replace("−", "-")
    if _place_in(text):
        return text
    return folded(as_words(text))


def _names_a_zone(word: str, text: str, is_time_column: bool) -> bool:
    """For words with other meanings, as in "Date et heure" or "Central Park"."""
    if re.search(rf"(zone|\btz|\btimes?( are)? in)\W+{word}\W*$", text):
        return True
    if len(word) > 4:
        return bool(re.search(rf"{word} (prevailing )?time", text))
    is_last = re.search(rf"[(\[]{word}[)\]]|(time|ending|beginning) {word}$", text)
    return bool(is_last and (is_time_column or (len(word) > 2 and SAYS_TIME.search(text))))


def _seasonal_offsets_s(zone: str) -> list[float]:
    """From UTC, in January and in July."""
    offsets = (find_zone(zone).utcoffset(datetime(2024, month, 1)) for month in (1, 7))
    return [offset.total_seconds() for offset in offsets if offset is not None]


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


def _site_with_offset(offset_s: int, site: str | None) -> tuple[str, ...]:
    """The site's zone, if the offset is that of one of its seasons."""
    winters_s = offset_s, offset_s - HOUR_S
    return (site,) if site and any(_has_seasons(site, each) for each in winters_s) else ()


def _has_seasons(zone: str, winter_s: int) -> bool:
    """Whether a zone has this offset in winter, and another in summer."""
    return sorted(_seasonal_offsets_s(zone)) == [winter_s, winter_s + HOUR_S]


def _zone_columns(sheet: Sheet, columns: tuple[str, ...]) -> Iterator[tuple[str, pd.Series]]:
    for name, cells in sheet.frame.items():
        first, words = _tidied(cells.iloc[0]), _tidied(name)
        is_named = SAYS_ZONE.search(words) or words in ("utc", "gmt")
        is_plain = first not in ALSO_WORDS and not BARE_OFFSET.fullmatch(first)
        if (re.fullmatch(r"[-+][01]\d[03]0", first) and "offset" in words) or first == "est":
            is_plain = share(cells, re.compile(r"e[sd]t|[-+][01]\d[03]0")) == 1
        is_zone = (is_plain and ZONE_CELL.fullmatch(first)) or _place_in(str(cells.iloc[0]))
        if name not in columns and (is_named or is_zone):
            yield str(name), cells


def _lines(sheet: Sheet) -> list[str]:
    return [line[:500] for line in _keyed(sheet.preamble[:200])] + sheet.preamble_lines


def _keyed(lines: list[str]) -> Iterator[str]:
    """A row of keys over a row of values, as "key value"."""
    rows = [line.cells for line in lines if isinstance(line, PreambleLine)]
    for keys, values in pairwise(rows):
        if not any(map(BARE_OFFSET.fullmatch, keys)) and sum(map(bool, keys)) > 1:
            pairs = zip(keys, values, strict=False)
            yield from (f"{key} {value}" for key, value in pairs if SAYS_ZONE.search(_tidied(key)))


def _local_zones(text: str, site: str | None) -> tuple[str, ...]:
    """For "local standard time" or "local solar time". The latter goes by 15° of longitude."""
    if not STANDARD.search(text) and "solar time" not in text.casefold():
        return ()
    if SOLAR.search(text) and (place := LONGITUDE.search(text)):
        degrees = (float(place[1]) * (-1 if place[2] else 1) + 180) % 360 - 180
        return (offset_name(HOUR_S * round(degrees / 15)),)
    return (offset_name(standard_offset_s(find_zone(site), 1_700_000_000)),) if site else ()


@lru_cache
def offset_seconds(text: str) -> int:
    """Of an abbreviation, or of an offset such as utc+1 or -05:00."""
    if text in NAMED_OFFSETS:
        return NAMED_OFFSETS[text]
    sign, hours, minutes = re.findall(r"([-+]) ?(\d\d?):?(\d\d)?$", text)[0]
    return int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0))


def unknown_zone(texts: Iterable[str], site: str) -> tuple[str, tuple[str, ...]] | None:
    """A zone's name that need not be the site's, and the zones that it may mean."""
    for text in texts:
        if named := ABBREVIATION.search(text):
            zones = AMBIGUOUS_ZONES[named[1]]
            fits_site = _seasonal_offsets_s(site) in map(_seasonal_offsets_s, zones)
            return None if fits_site else (named[1], zones)
        if named := ANY_ZONE.search(text):
            return named[1][:40], ()
    return None


def zone_texts(sheet: Sheet, columns: tuple[str, ...]) -> list[str]:
    """All the texts in which a zone may be named."""
    cells = [f"timezone {cells.iloc[0]}" for _, cells in _zone_columns(sheet, columns)]
    return [*columns, *cells, *_lines(sheet)]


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
