"""Where a file has a day in each row: placing the cells of the days on which the clocks change."""

from dataclasses import replace
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from memg_env.importer.table.sheet import BLANKS, START_TIME, Sheet
from memg_env.importer.time.clock import DAY_S, Seconds, find_zone, first_moment, wall_clock
from memg_env.importer.time.forms import DateOrder, clock_seconds
from memg_env.importer.time.stamps import read_stamps
from memg_env.importer.time.statements import statements
from memg_env.utils.errors import InputError


def place_day_cells(
    sheet: Sheet, name: str, order: DateOrder | None, site: str | None, own: str | None
) -> Sheet:
    """In the series' own zone, else the file's, else the site's.

    Of the zones that the file's words may mean, the one that leaves the fewest blanks counts.
    """
    if sheet.cells_per_day is None or sheet.lines is None or START_TIME not in sheet.names:
        return sheet
    column, date = sheet.find(name), (sheet.names[0],)
    starts = np.flatnonzero(np.diff(sheet.lines[sheet.frame.index], prepend=-1))  # of the days
    if (dates := read_stamps(replace(sheet.rows(starts), notes=[]), date, order)) is None:
        return sheet
    _, stated = next(statements(sheet, date, column, site), ("", None))
    zones = stated.zones if stated and not (dates.zone or own) else (dates.zone or own or site,)
    is_sure = bool(dates.zone or own or stated)
    tries, errors = [], []
    for zone in filter(None, zones):
        try:
            aside = replace(sheet, notes=[])
            tries.append(_placed(aside, column, starts, dates.written, find_zone(zone), is_sure))
        except InputError as error:
            errors.append(error)
    if errors and not tries:
        raise errors[0]
    if not tries:
        return sheet
    best = min(tries, key=lambda each: each.frame[column].isin(BLANKS).sum())
    sheet.add_notes(best.notes)
    return replace(sheet, frame=best.frame)


def _placed(
    sheet: Sheet,
    column: str,
    starts: NDArray[np.intp],
    midnights: Seconds,
    zone: tzinfo,
    is_sure: bool,
) -> Sheet:
    """A short or long day's cells may simply be counted from its start, whatever their labels."""
    usual, first_s = sheet.cells_per_day or 1, clock_seconds(sheet.frame[START_TIME].iloc[0])
    step_s, counts = DAY_S // usual, np.diff(starts, append=len(sheet.frame))
    begins, ends = (first_moment(midnights + first_s + later_s, zone) for later_s in (0, DAY_S))
    clocks, kept = sheet.frame[START_TIME].to_numpy(copy=True), np.ones(len(sheet.frame), bool)
    for day in np.flatnonzero(((ends - begins != DAY_S) | (counts > usual)) & (counts >= usual)):
        rows = starts[day] + np.arange(counts[day])
        cells = sheet.frame[column].iloc[rows]
        blank = cells.isin(BLANKS).to_numpy()
        idle = blank | cells.str.fullmatch(r"0*[.,]?0*").to_numpy(bool)
        wall = wall_clock(np.arange(begins[day], ends[day], step_s), zone) % DAY_S
        real = [f"{second // 3600:02}:{second // 60 % 60:02}" for second in wall]
        labels = clocks[rows].tolist()
        is_spare = _is_spare(labels, real)
        is_last = np.arange(len(rows)) >= len(real)
        if len(rows) <= len(real):
            if len(rows) == len(real) and labels[-1] in labels[:-1]:
                clocks[rows] = real
            continue
        # The cells that the day has no time for are blank or zero: under their labels, or last.
        choices = [(blank, is_spare), (blank, is_last), (idle, is_spare), (idle, is_last)]
        spare = next((which for empty, which in choices if empty[which].all()), None)
        if spare is None:
            raise InputError(
                f"{sheet.locate(rows[0])}: this day has {(~blank).sum()} values, but {len(real)} "
                f"intervals in {zone}; give the file's own zone with --timezone, or a fixed offset "
                "such as UTC+1 if it ignores daylight saving"
            )
        if not blank[spare].all() and len(real) < usual:
            # Zeros tell of daylight saving only between other values, or with a long day.
            is_told = is_sure or (counts > usual).any() or not idle[spare.argmax() - 1]
            (sheet.note if is_told else sheet.ask)(
                f"zeros are taken for the hour that the clocks in {zone} skip; if the file ignores "
                "daylight saving, give a fixed offset such as UTC+1 with --timezone; to confirm "
                f"them, give {zone} for this series alone, as NAME:ZONE"
            )
        kept[rows[spare]] = False
        if spare is is_last:
            clocks[rows[~spare]] = real
    return replace(sheet, frame=sheet.frame.assign(**{START_TIME: clocks})[kept])


def _is_spare(labels: list[str], real: list[str]) -> np.ndarray:
    """The labels that have come up more often than the day has them."""
    return np.array([labels[: i + 1].count(one) > real.count(one) for i, one in enumerate(labels)])
