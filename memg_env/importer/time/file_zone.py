"""The zone of a file's stamps, from what it states and how its rows behave at clock changes.

Where a file has a day in each row, the same evidence places the cells of a short or long day.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from memg_env.data.clock import (
    DAY_S,
    Seconds,
    clock_text,
    find_zone,
    first_moment,
    offset_name,
    standard_offset_s,
    wall_clock,
)
from memg_env.importer.sheet import BLANKS, START_TIME, Sheet, flag_for
from memg_env.importer.time.spellings import DateOrder, clock_seconds
from memg_env.importer.time.stamps import Stamps, read_stamps
from memg_env.importer.time.timeline import misfit, step_of
from memg_env.importer.time.zones import (
    Statement,
    offsets_by_row,
    statements,
    unknown_zone,
    zone_texts,
)
from memg_env.utils.errors import InputError


def with_file_zone(
    sheet: Sheet,
    stamps: Stamps,
    site: str | None,
    own: str | None = None,
    column: str = "",
    series: str = "",
) -> Stamps:
    """The stamps, with the zone or the offsets that the file states apart from them.

    `site` is the zone of the output. `own` was given for `series` alone, which is read from
    `column`, and overrules such a statement.
    """
    given = own or site
    if stamps.offsets is None and stamps.zone:
        sheet.note(f"its times are in {stamps.zone}, as the file says{_conversion(stamps, given)}")
    if not stamps.has_zone and (by_row := offsets_by_row(sheet, stamps.columns)):
        stamps = _with_offsets(sheet, stamps, *by_row)
    if stamps.has_zone:
        if own and site and own != site and _contradicts(stamps, own):
            sheet.ask(
                f"its times state their zone, which is not {own}; leave out "
                f"{flag_for(series, '--timezone', own)}, or remove the zone from the file"
            )
        return stamps
    place, stated = next(statements(sheet, stamps.columns, column, given), ("", None))
    if stated is None:
        if site and not own:
            _ask_about_unknown_zone(sheet, stamps, site, series)
        if not stamps.lacks_year or given is None or own:
            return stamps
        # Simulations count hours to 24:00, and know no daylight saving.
        zones = (given, offset_name(standard_offset_s(find_zone(given), stamps.written[0])))
        stated = Statement(zones[:: -1 if stamps.side == "end" else 1], is_ambiguous=True)
    misfits = {
        zone: _misfit(sheet, stamps, zone) if len(stated.zones) > 1 else 0 for zone in stated.zones
    }
    best, *rivals = (zone for zone, count in misfits.items() if count == min(misfits.values()))
    if own and _differ(stamps.written, own, best):
        if own not in stated.zones:
            sheet.warn(f"{place} says {best}, but its times are read in {own}, as you asked")
        return stamps
    stamps = replace(stamps, zone=best)
    if place and not (stated.is_ambiguous and best == given):
        sheet.note(f"its times are in {best}, as {place} says{_conversion(stamps, given)}")
    rivals = [zone for zone in rivals if _differ(stamps.written, zone, best)]
    if stated.is_ambiguous and rivals and not own:
        tell = sheet.warn if best == given or not series else sheet.ask
        tell(
            f"it does not show for sure which clock it follows: {best} is likelier than "
            f"{rivals[0]}. To settle it, {_remedy(series, [rivals[0], best])}"
        )
    return stamps


def _conversion(stamps: Stamps, given: str | None) -> str:
    if given is None or stamps.zone is None or not _differ(stamps.written, stamps.zone, given):
        return ""
    return f", and not in the given timezone; they are converted to {given}"


def _differ(written: Seconds, one: str, other: str) -> bool:
    some = np.append(written[:: len(written) // 400 + 1], written[-1])
    return bool((first_moment(some, find_zone(one)) != first_moment(some, find_zone(other))).any())


def _with_offsets(sheet: Sheet, stamps: Stamps, column: str, offsets: Seconds) -> Stamps:
    """Stamps that run evenly through a change of offset cannot be local times."""
    changes = np.flatnonzero(np.diff(offsets))
    step_s = step_of(stamps)
    jumps = np.diff(stamps.written)
    is_even = jumps[changes] == step_s * np.sign(np.sign(jumps).sum())
    if stamps.days is not None and is_even.all():  # slots are counted on the clock of midnight
        in_order = np.argsort(stamps.written, kind="stable")
        _, first, day = np.unique(stamps.days[in_order], return_index=True, return_inverse=True)
        offsets[in_order] = offsets[in_order][first][day]
    elif len(changes) and is_even.all() and step_s <= 3600:
        raise InputError(
            f"{sheet.locate(int(changes[0]) + 1)}: {column!r} changes, but the times run on "
            "evenly; if they are in UTC, add UTC to the name of their column"
        )
    sheet.note(f"{column!r} gives each time's offset from UTC")
    return replace(stamps, offsets=offsets)


def _contradicts(stamps: Stamps, zone: str) -> bool:
    if stamps.offsets is None:
        return _differ(stamps.written, zone, stamps.zone or zone)
    steady = stamps.written - stamps.offsets
    return bool((wall_clock(steady, find_zone(zone)) != stamps.written).any())


def _ask_about_unknown_zone(sheet: Sheet, stamps: Stamps, site: str, series: str) -> None:
    if unknown := unknown_zone(zone_texts(sheet, stamps.columns), site):
        words, zones = unknown
        tell = sheet.ask if series else sheet.warn
        tell(
            f"it names the zone {words!r}, which may not be {site}; "
            + _remedy(series, [*zones, site])
        )


def _remedy(series: str, zones: Sequence[str]) -> str:
    """A plant's table is read without a series' name, and has no flags."""
    flags = " or ".join(flag_for(series, "--timezone", zone) for zone in zones)
    return f"pass {flags}" if series else "use memg import"


def _misfit(sheet: Sheet, stamps: Stamps, zone: str) -> float:
    step_s = step_of(stamps)
    try:
        return misfit(sheet, stamps, step_s, step_s * (stamps.side == "end"), find_zone(zone))
    except InputError:  # a day has too many slots for this zone
        return np.inf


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
    if (dates := read_stamps(sheet.rows(starts).silent(), date, order)) is None:
        return sheet
    _, stated = next(statements(sheet, date, column, site), ("", None))
    zones = stated.zones if stated and not (dates.zone or own) else (dates.zone or own or site,)
    is_sure = bool(dates.zone or own or stated)
    tries, errors = [], []
    for zone in filter(None, zones):
        try:
            aside = sheet.silent()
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
    per_day, first_s = sheet.cells_per_day or 1, clock_seconds(sheet.frame[START_TIME].iloc[0])
    step_s, counts = DAY_S // per_day, np.diff(starts, append=len(sheet.frame))
    begins, ends = (first_moment(midnights + first_s + later_s, zone) for later_s in (0, DAY_S))
    clocks, kept = sheet.frame[START_TIME].to_numpy(copy=True), np.ones(len(sheet.frame), bool)
    for day in np.flatnonzero(
        ((ends - begins != DAY_S) | (counts > per_day)) & (counts >= per_day)
    ):
        rows = starts[day] + np.arange(counts[day])
        cells = sheet.frame[column].iloc[rows]
        blank = cells.isin(BLANKS).to_numpy()
        idle = blank | cells.str.fullmatch(r"0*[.,]?0*").to_numpy(bool)
        wall = wall_clock(np.arange(begins[day], ends[day], step_s), zone) % DAY_S
        real = [clock_text(second) for second in wall]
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
        if not blank[spare].all() and len(real) < per_day:
            # Zeros tell of daylight saving only between other values, or with a long day.
            is_told = is_sure or (counts > per_day).any() or not idle[spare.argmax() - 1]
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
