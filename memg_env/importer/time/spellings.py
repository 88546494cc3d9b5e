"""Unusual stamps, rewritten in a usual form. Each spelling is chosen for a whole column."""

import re

import numpy as np

from memg_env.importer.time.forms import DAY, ZONE, sample, share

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
