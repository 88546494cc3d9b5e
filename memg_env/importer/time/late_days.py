"""Days that begin after midnight and run into the next date, as gas days do."""

import re

import numpy as np

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.time.clock import DAY_S, HOUR_S, Seconds, as_times, usual_step_s
from memg_env.utils.errors import InputError

GAS_DAY = re.compile(r"gas.?(day|date|tag|dag)|gazi[eè]re|(giorno|d[ií]a)( de)? gas", re.I)


def days_later(sheet: Sheet, midnights: Seconds, clocks_s: Seconds) -> Seconds:
    """A day's seconds for each row that follows midnight, but still has the date before it."""
    for order in (slice(None), slice(None, None, -1)):
        days, clocks = midnights[order], clocks_s[order]
        is_new_day = np.diff(days) != 0
        wraps = ~is_new_day & (np.diff(clocks) <= 3 * HOUR_S - DAY_S)
        if not wraps.any():
            continue
        begins_s = int(clocks[1:][is_new_day].min() if is_new_day.any() else clocks[0])
        later_s = DAY_S * (clocks < begins_s)
        if not begins_s or (np.diff(days + clocks + later_s) < -HOUR_S).any():
            continue
        begins = f"{begins_s // HOUR_S:02}:{begins_s // 60 % 60:02}"
        if begins_s > DAY_S // 2:
            raise InputError(
                f"{sheet.locate(0)}: its days run from {begins} past midnight, so a date may be "
                "that of their start or of their end; pass the first row's time with --start"
            )
        sheet.note(f"its days run from {begins} into the next date")
        return np.asarray(later_s[order])
    return np.zeros_like(midnights)


def doubt_gas_day(sheet: Sheet, columns: tuple[str, ...], wall: Seconds) -> None:
    """Hour 1 of a gas day is not the hour after midnight."""
    if columns and GAS_DAY.search(columns[0]) and not wall[0] % DAY_S:
        step_minutes = usual_step_s(wall) // 60
        interval = f" --interval-minutes {step_minutes}" * (step_minutes != 60)
        start = f"--start {as_times(wall[:1])[0]:%Y-%m-%d}"
        sheet.ask(
            f"it does not say when the days of {columns[0]!r} begin; pass {start}T06:00{interval} "
            f"if at 06:00, or {start}T00:00{interval} if at midnight"
        )
