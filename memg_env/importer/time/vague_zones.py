"""Words about a file's clock that name no single zone, such as LST or IST."""

import re
from collections.abc import Iterable

from memg_env.importer.time.clock import (
    HOUR_S,
    find_zone,
    offset_name,
    seasonal_offsets_s,
    standard_offset_s,
)

MEANINGS = {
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
NAME = "|".join(MEANINGS)
# Most of these are words too, so they count only beside a word for time, or after a clock's time.
ABBREVIATION = re.compile(
    rf"(?:(?i:time|zeit|tijd|hour|date|zone|\btz)\w*(?: are| is)?(?: in)?|\d:\d\d)[\W_]+({NAME})"
    r"(?![\w-])"
)
ANY_ZONE = re.compile(
    r"(?:time[ _]?zone|zeitzone|tijdzone)[\s:=]+(?!.*(?:local|lokal))(\w.*)", re.I
)
STANDARD = re.compile(r"\bLST\b|(?i:local standard time)")
SOLAR = re.compile(r"solar time|NASA/POWER", re.I)
LONGITUDE = re.compile(r"\blon(?:gitude)?\b[^\d-]{0,20}(-?\d{1,3}(?:\.\d+)?)°? ?(W\b)?", re.I)


def local_zones(text: str, site: str | None) -> tuple[str, ...]:
    """For "local standard time" or "local solar time". The latter goes by 15° of longitude."""
    if not STANDARD.search(text) and "solar time" not in text.casefold():
        return ()
    if SOLAR.search(text) and (place := LONGITUDE.search(text)):
        degrees = (float(place[1]) * (-1 if place[2] else 1) + 180) % 360 - 180
        return (offset_name(HOUR_S * round(degrees / 15)),)
    return (offset_name(standard_offset_s(find_zone(site), 1_700_000_000)),) if site else ()


def unknown_zone(texts: Iterable[str], site: str) -> tuple[str, tuple[str, ...]] | None:
    """A zone's name that need not be the site's, and the zones that it may mean."""
    for text in texts:
        if named := ABBREVIATION.search(text):
            zones = MEANINGS[named[1]]
            fits_site = seasonal_offsets_s(site) in map(seasonal_offsets_s, zones)
            return None if fits_site else (named[1], zones)
        if named := ANY_ZONE.search(text):
            return named[1][:40], ()
    return None
