"""The usual ways to write a date and a time of day."""

import re
from datetime import date
from functools import lru_cache
from typing import Literal

import numpy as np
import pandas as pd

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.texts import folded
from memg_env.importer.time.clock import DAY_S
from memg_env.importer.time.zone_names import NAMED_OFFSETS, OFFSET
from memg_env.utils.errors import InputError

DateOrder = Literal["dmy", "mdy"]

DAY = (
    r"(?:[a-z]{3,9},? )?"  # a weekday
    r"(\d{1,4}[-./ ]+(?:\d\d?|[a-z]{3,9})[-./ ]+\d{1,4}|[a-z]{3,9}\.? \d\d?,? \d{4}|\d{8})"
)
CLOCK = (
    r"(\d\d?[:.h]\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?|\d\d? ?[ap]\.?m\.?|\d{4})(?: uhr)?"
)
ZONE = (
    rf"\(?({OFFSET}|{'|'.join(sorted(NAMED_OFFSETS.keys() - {'cst'}))})\)?"  # CST has two meanings
)
UNTIL = r"( +(?:[-–]|to|bis) +\w.*|[–/]\d.*)?"
STAMP = re.compile(rf"{DAY}(?:[t ,:_]+{CLOCK})? ?(?:{ZONE})??{UNTIL}")
CLOCK_ALONE = re.compile(rf"{CLOCK}(?: ?[-–] ?{CLOCK})?")
JUST_A_NUMBER = re.compile(r"\d{8}|\d{1,3}([. ]\d{3})+")
MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def sample(texts: list[str] | pd.Series) -> list[str]:
    """About fifty cells from all over a column, at an odd stride to meet all times of day."""
    stride = len(texts) // 50 | 1
    return [
        folded(cell)
        for cell in (texts[::stride] if isinstance(texts, list) else texts.iloc[::stride])
    ]


def share(cells: list[str] | pd.Series, pattern: re.Pattern[str]) -> float:
    return float(np.mean([bool(pattern.fullmatch(text)) for text in sample(cells)]))


def date_order(sheet: Sheet, days: dict[str, list[str]], first: str) -> DateOrder:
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


def day_seconds(fields: list[str], order: DateOrder) -> int:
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
    return (moment - date(1970, 1, 1)).days * DAY_S


@lru_cache(maxsize=100_000)
def clock_seconds(clock: str | None) -> int:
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
    if minute > 59 or second > 59 or seconds > DAY_S:
        raise ValueError(clock)
    return seconds
