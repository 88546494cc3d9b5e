"""Which of a header's labels are the intervals of a day, and when each starts."""

import re
from collections import defaultdict
from typing import NamedTuple

DAY_MINUTES = 1440
STEPS_MINUTES = (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30, 60, 120, 180, 240, 360)
CLOCK = r"(\d\d?)(?:[:.h]?(\d\d)(?::00)?|h(?= ?-))?(?: ?([ap])\.?m\b\.?)?"
CLOCK_LABEL = re.compile(
    rf"(\D*?){CLOCK}(?: ?(?:[-–~\uff5e\u301c]|to|bis) ?{CLOCK})?(?:[ab*]\b|\*)?(\D*)", re.I
)
NUMBER_LABEL = re.compile(r"(\D*?)(\d{1,4})(?:[ab]\b|\*)?(\D*)", re.I)
# "Hour 1" to "Hour 24" are a day, but "Meter 1" to "Meter 24" are not.
NAMES_A_SLOT = re.compile(
    r"^(h[ehr]?|qh?|s?p|[ituv]|kl|int|)$|hour|hora|heure|ora\b|uur|stunde|uhr|godz|tim|tunti"
    r"|p[eéií]r[ií]od|interval|slot|quart|val[ueo]|wert|read|[kmg]wh?\b|[ie][mx]port|時|コマ",
    re.I,
)


class DayColumns(NamedTuple):
    """The columns of one quantity."""

    places: list[int]
    minutes: list[int]  # when each starts; beyond the day for those that only a long day fills
    step_minutes: int


def day_columns(
    header: list[str], sample: list[list[str]], any_word: bool = False
) -> dict[str, DayColumns]:
    """Labels that differ only in their time belong together. They may run backwards."""
    header = ["24:00" if h.startswith(("1 day", "1900-01-01")) else h for h in header]
    for pattern in (NUMBER_LABEL, CLOCK_LABEL):
        groups = defaultdict(list)
        for place, label in enumerate(header):
            if match := pattern.fullmatch(label):
                cells = [row[place] for row in sample if len(row) > place and row[place]]
                if not cells or not all(cell.isalpha() for cell in cells):  # not a quality
                    words = f"{match[1]} {match.groups()[-1]}".strip(" _-:.")
                    groups[words].append((place, match))
        read = _numbered if pattern is NUMBER_LABEL else _clocked
        found = {}
        for words, labels in groups.items():
            is_clock = pattern is CLOCK_LABEL and bool(labels[0][1][3] or labels[0][1][5])
            is_named = any_word or is_clock or NAMES_A_SLOT.search(words)
            for ordered in (labels, labels[::-1]) if len(labels) >= 4 and is_named else ():
                if times := read([match for _, match in ordered]):
                    found[words] = DayColumns([place for place, _ in ordered], *times)
                    break
        if found:
            first = next(iter(found.values()))
            return {words: slots for words, slots in found.items() if slots[1:] == first[1:]}
    return {}


def _numbered(labels: list[re.Match[str]]) -> tuple[list[int], int] | None:
    numbers = [int(match[2]) for match in labels]
    distinct = list(dict.fromkeys(numbers))
    if numbers[0] > 1 or distinct != list(range(numbers[0], numbers[0] + len(distinct))):
        return None
    for step in (60, 30, 15, 10, 5, 1):
        if len(distinct) * step in (DAY_MINUTES, DAY_MINUTES + 60):
            return [(number - numbers[0]) * step for number in numbers], step
    return None


def _clocked(labels: list[re.Match[str]]) -> tuple[list[int], int] | None:
    minutes = [
        60 * (int(m[2]) % 12 + 12 * (m[4].lower() == "p") if m[4] else int(m[2])) + int(m[3] or 0)
        for m in labels
    ]
    step = minutes[2] - minutes[1] or minutes[1] - minutes[0]
    step += DAY_MINUTES * (step < -DAY_MINUTES / 2)
    if step not in STEPS_MINUTES or (step > 60 and not labels[0][3]):
        return None
    if labels[0][5] is not None and minutes[0] == 1:  # such as 00:01-01:00
        minutes = [minute - 1 for minute in minutes]
    is_whole = len({minute % DAY_MINUTES for minute in minutes}) * step == DAY_MINUTES
    says_end = re.search(r"\bend", labels[0][0], re.I)
    if labels[0][5] is None and ((minutes[0] == step and is_whole) or says_end):
        minutes = [(minute or DAY_MINUTES) - step for minute in minutes]
    # A part of a day, such as the hours of daylight, needs labels that are surely times.
    is_part = all(":" in match[0] for match in labels) and max(minutes) < DAY_MINUTES
    is_part = is_part and minutes == list(range(minutes[0], minutes[-1] + 1, step))
    is_whole = is_whole and (not minutes[0] or bool(labels[0][3] or labels[0][5]))
    return (minutes, step) if (is_whole or is_part) and not minutes[0] % step else None
