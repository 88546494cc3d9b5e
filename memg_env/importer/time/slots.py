"""The numbered intervals of a day: hours, half hours or quarter hours."""

import re
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.texts import folded
from memg_env.importer.time.clock import DAY_S, HOUR_S, Seconds, as_times, first_moment
from memg_env.importer.time.forms import share
from memg_env.utils.errors import InputError

# A letter or a star marks the autumn's second hour.
SLOT = re.compile(r"(?:he|h|hour|sp|q|p)? ?(\d{1,3})(?:\.0)?[abx*]?")
SAYS_HOUR = re.compile(r"hour|stunde|hora|heure|uur|(he|hh|hr|ora|godzina|hodina)$")
NAMES_A_THING = re.compile(r"(?<![a-z])id\b|meter|station|zone|region|site|node|channel")
PER_HOUR = {24 * n + change * n: n for n in (1, 2, 4, 6, 12) for change in (-1, 0, 1)}


class Slots(NamedTuple):
    """Where each row's slot ends, counted from its date's midnight."""

    ends_s: Seconds
    step_s: int
    first: int  # the number of a day's first slot


def slot_numbers(cells: pd.Series) -> NDArray[np.int64] | None:
    if share(cells, SLOT) < 1:
        return None
    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    numbers = [int(match[1]) for cell in distinct if (match := SLOT.fullmatch(folded(cell)))]
    return np.array(numbers)[codes] if len(numbers) == len(distinct) else None


def counts_slots(name: str, cells: pd.Series, days: pd.Series) -> bool:
    """Whether a column counts up through whole days, whatever its name."""
    if NAMES_A_THING.search(name.casefold()) or (numbers := slot_numbers(cells)) is None:
        return False
    if numbers.min() > 1 or numbers.max() + 1 - numbers.min() not in PER_HOUR:
        return False
    by_day = pd.Series(numbers).groupby(days.to_numpy()).agg(["min", "max", "nunique"])
    is_whole = by_day["nunique"] >= 0.9 * (by_day["max"] - by_day["min"] + 1)
    return bool(is_whole.mean() >= 0.5 and by_day["nunique"].max() >= 23)


def read_slots(sheet: Sheet, column: str, numbers: NDArray[np.int64]) -> Slots:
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
    return Slots((numbers + 1 - first) * (HOUR_S // per_hour), HOUR_S // per_hour, first)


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
