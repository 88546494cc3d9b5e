"""The zone of a file's stamps, from what it states and how its rows behave at clock changes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from memg_env.importer.table.sheet import Sheet
from memg_env.importer.texts import flag_for
from memg_env.importer.time.changes import misfit
from memg_env.importer.time.clock import (
    Seconds,
    find_zone,
    first_moment,
    offset_name,
    standard_offset_s,
    wall_clock,
)
from memg_env.importer.time.stamps import Stamps
from memg_env.importer.time.statements import Statement, offsets_by_row, statements, zone_texts
from memg_env.importer.time.timeline import step_of
from memg_env.importer.time.vague_zones import unknown_zone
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
            _doubt_unknown_zone(sheet, stamps, site, series)
        if not stamps.lacks_year or given is None or own:
            return stamps
        # Simulations count hours to 24:00, and know no daylight saving.
        zones = (given, offset_name(standard_offset_s(find_zone(given), stamps.written[0])))
        stated = Statement(zones[:: -1 if stamps.side == "end" else 1], is_doubtful=True)
    misfits = {
        zone: _misfit(sheet, stamps, zone) if len(stated.zones) > 1 else 0 for zone in stated.zones
    }
    best, *rivals = (zone for zone, count in misfits.items() if count == min(misfits.values()))
    if own and _differ(stamps.written, own, best):
        if own not in stated.zones:
            sheet.warn(f"{place} says {best}, but its times are read in {own}, as you asked")
        return stamps
    stamps = replace(stamps, zone=best)
    if place and not (stated.is_doubtful and best == given):
        sheet.note(f"its times are in {best}, as {place} says{_conversion(stamps, given)}")
    rivals = [zone for zone in rivals if _differ(stamps.written, zone, best)]
    if stated.is_doubtful and rivals and not own:
        tell = sheet.warn if best == given or not series else sheet.ask
        tell(
            f"it does not show for sure which clock it follows: {best} is likelier than "
            f"{rivals[0]}. To settle it, {_remedy(series, [rivals[0], best])}"
        )
    return stamps


def _doubt_unknown_zone(sheet: Sheet, stamps: Stamps, site: str, series: str) -> None:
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


def _misfit(sheet: Sheet, stamps: Stamps, zone: str) -> float:
    step_s = step_of(stamps)
    try:
        return misfit(sheet, stamps, step_s, step_s * (stamps.side == "end"), find_zone(zone))
    except InputError:  # a day has too many slots for this zone
        return np.inf


def _differ(written: Seconds, one: str, other: str) -> bool:
    some = np.append(written[:: len(written) // 400 + 1], written[-1])
    return bool((first_moment(some, find_zone(one)) != first_moment(some, find_zone(other))).any())


def _contradicts(stamps: Stamps, zone: str) -> bool:
    if stamps.offsets is None:
        return _differ(stamps.written, zone, stamps.zone or zone)
    steady = stamps.written - stamps.offsets
    return bool((wall_clock(steady, find_zone(zone)) != stamps.written).any())


def _conversion(stamps: Stamps, given: str | None) -> str:
    if given is None or stamps.zone is None or not _differ(stamps.written, stamps.zone, given):
        return ""
    return f", and not in the given timezone; they are converted to {given}"
