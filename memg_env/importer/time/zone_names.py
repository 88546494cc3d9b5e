"""The words for time zones."""

import re
from functools import cache, lru_cache
from typing import NamedTuple
from zoneinfo import available_timezones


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
OFFSET = r"(?:utc|gmt)? ?[-+]\d\d?(?::?\d\d)?"


@lru_cache
def offset_seconds(text: str) -> int:
    """Of an abbreviation, or of an offset such as utc+1 or -05:00."""
    if text in NAMED_OFFSETS:
        return NAMED_OFFSETS[text]
    sign, hours, minutes = re.findall(r"([-+]) ?(\d\d?):?(\d\d)?$", text)[0]
    return int(f"{sign}1") * (3600 * int(hours) + 60 * int(minutes or 0))


def place_in(text: str) -> str | None:
    """A name such as Europe/Berlin."""
    areas = "africa|america|antarctica|asia|atlantic|australia|europe|indian|pacific|etc|us|canada"
    names = re.findall(rf"\b(?:{areas})/[\w/+-]+", text.casefold())
    return next((_places()[name] for name in names if name in _places()), None)


@cache
def _places() -> dict[str, str]:
    return {name.casefold(): name for name in available_timezones()}
