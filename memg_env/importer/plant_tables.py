"""The tables that a plant reads, where they are not clean: its series, and a charger's log.

A plant has no flags, so what a file leaves open is an error that points to `memg import`.
"""

import re
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import (
    DAY_S,
    SAYS_ZONE,
    Seconds,
    WrittenTimes,
    find_zone,
    first_moment,
)
from memg_env.data.sessions import LARGEST_KWH, Sessions
from memg_env.data.table import Cells, SeriesTable, TimedRows
from memg_env.data.units import Unit, as_words, header_unit, parse_unit
from memg_env.importer.formats.files import read_sheet
from memg_env.importer.sheet import MISSING, Sheet, frame_sheet, read_numbers, share
from memg_env.importer.time.columns import time_columns
from memg_env.importer.time.file_zone import with_file_zone
from memg_env.importer.time.spellings import STAMP
from memg_env.importer.time.stamps import Stamps, read_stamps
from memg_env.importer.time.timeline import build_timeline, refuse_duplicates
from memg_env.importer.time.zones import offsets_by_row, statements
from memg_env.importer.values.stated_units import stated_units
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

WITH_UNIT = re.compile(r"(.*\d)\s*([km]?wh)", re.I)
TIME_LIKE = re.compile(r".*\d(:\d\d|[-./ ]\w+[-./ ]\d).*|\d{3,}(\.\d+)?")
# The words that name each column, in order of preference.
LOG_HEADERS = {
    "station": ("station", "charger", "connector", "evse", "charge ?(point|box)", "cp ?id"),
    "arrival": ("arrival", "start", "connection", "connected", "begin", r"plug\w* ?in"),
    "departure": ("departure", "end", "disconnect", "stop", "unplug", r"plug\w* ?out"),
    "energy": ("energy", "kwh", "delivered", "consum", "k wh"),
    "port": ("port", "connector", "socket", "outlet"),
}
# "Energy cost" is not the energy, nor "Connector type" the station.
OTHER_THING = re.compile(
    r"\b(costs?|price|fees?|rate|tariff|revenue|eur|usd|gbp|type|soc|duration|unit)\b|[$€£¥%]"
)


def read_series(series: Path | pd.DataFrame, timezone: str | None) -> TimedRows:
    sheet = frame_sheet(series) if isinstance(series, pd.DataFrame) else read_sheet(series)
    if (stamps := read_stamps(sheet)) is None:
        raise InputError(
            f"{sheet.source}: no column holds dates; add one called 'time', "
            "or use memg import --start"
        )
    stamps = with_file_zone(sheet, stamps, timezone)
    timeline = build_timeline(sheet, stamps, timezone)
    refuse_duplicates(timeline, has_zone=timezone is not None or stamps.offsets is not None)
    has_zone = timezone is not None or stamps.has_zone
    return TimedRows(timeline.sheet, timeline.steady, timeline.wall, timeline.step_s, has_zone)


def unit_outside_header(table: SeriesTable, name: str) -> str | None:
    """A unit that would change a column's values, and that a plant therefore overlooks."""
    sheet, header = table.cells, table.header(name)
    if not isinstance(sheet, Sheet) or header_unit(header):
        return None
    try:
        stated = stated_units(sheet.silent(), header, name, np.ones(len(sheet.frame), bool))
    except InputError:
        return None
    for unit in stated.units if stated else ():
        if unit.scale != (table.step_hours if unit.is_amount else 1):
            return unit.name
    return None


def read_sessions(log: Path | pd.DataFrame) -> Sessions:
    """From a row for each session, with its station, arrival, departure and energy."""
    if isinstance(log, pd.DataFrame):
        sheet = frame_sheet(log, "the log")
    else:
        sheet = read_sheet(log, is_list=True)
    energy, *others = _log_columns(sheet, "energy")
    if others:
        raise _no_column(sheet, f"the energy could be any of {[energy, *others]}")
    arrives, departs = (_log_time_columns(sheet, role) for role in ("arrival", "departure"))
    arrival = _log_times(sheet, arrives)
    lacking = {
        "departure": _are_blank(sheet.frame[list(departs)]).any(axis=1),
        "energy": _are_blank(sheet.frame[[energy]])[:, 0],
    }
    unfinished = tuple(
        (int(arrival.written[row]), f"{sheet.locate(int(row))}: the {role} is missing")
        for role, rows in lacking.items()
        for row in np.flatnonzero(rows)
    )
    if not (is_whole := ~(lacking["departure"] | lacking["energy"])).any():
        raise InputError(unfinished[0][1])
    if unfinished:
        sheet.note(f"left out {(~is_whole).sum():,} unfinished session(s) outside the series")
    sheet, arrival = sheet.rows(is_whole), arrival.rows(is_whole)
    departure = _log_times(sheet, departs)
    if departs[0] == arrives[0]:  # both have the arrival's date
        is_overnight = departure.written < arrival.written
        departure = replace(departure, written=departure.written + DAY_S * is_overnight)
    begins = _stated_offsets(sheet, arrival, "departure")
    ends = _stated_offsets(sheet, departure, "arrival")
    ends = begins if ends is None and departure.offsets is None else ends
    return Sessions(
        Cells(sheet.source, sheet.frame[[]], sheet.lines, sheet.notes),
        _stations(sheet, arrival.written, departure.written),
        WrittenTimes(arrival.written, arrival.offsets),
        WrittenTimes(departure.written, departure.offsets),
        _energy_kwh(sheet, energy),
        None if begins is None or ends is None else (begins, ends),
        unfinished,
    )


def _log_columns(sheet: Sheet, role: str) -> list[str]:
    names = [name for name in sheet.names if not SAYS_ZONE.search(as_words(name))]
    if not (found := _named(names, role)):
        raise _no_column(sheet, f"no column holds the {role}")
    if not found[0].casefold().startswith(role):
        sheet.note(f"the {role} is from {' and '.join(map(repr, found))}")
    return found


def _named(names: list[str], role: str) -> list[str]:
    """The headers that are the role's name; else begin with one of its words; else hold one."""
    if exact := [name for name in names if name.casefold() == role]:
        return exact
    for word in (before + word for before in ("^", r"\b") for word in LOG_HEADERS[role]):
        found = [name for name in names if re.search(word, f"{name.casefold()} {as_words(name)}")]
        if found := [name for name in found if not OTHER_THING.search(as_words(name))]:
            return found
    return []


def _no_column(sheet: Sheet, cause: str) -> InputError:
    return InputError(
        f"{sheet.source}: {cause}; call the columns station, arrival, departure and energy_kwh"
    )


def _log_time_columns(sheet: Sheet, role: str) -> tuple[str, ...]:
    timed = [name for name in sheet.names if share(sheet.frame[name], TIME_LIKE) > 0.5]
    names = _log_columns(
        replace(sheet, frame=sheet.frame[timed]) if _named(timed, role) else sheet, role
    )
    dated = [name for name in names if share(sheet.frame[name], STAMP) > 0.5]
    if len([name for name in dated if "utc" in name.casefold()] or dated) > 1:
        raise _no_column(sheet, f"the {role} could be any of {dated}")
    if not dated:  # a time of day, beside a column of dates
        names = [*sheet.matches("date"), *names]
    return tuple(time_columns(replace(sheet, frame=sheet.frame[names])) or names[:1])


def _log_times(sheet: Sheet, columns: tuple[str, ...]) -> Stamps:
    """With offsets if the times tell their zone, and else as written."""
    own = sheet.silent()
    try:
        stamps = read_stamps(own, columns)
    except InputError as error:
        raise InputError(
            f"{_cause(error)}; write the {columns[0]!r} like 2024-06-18 13:00"
        ) from None
    assert stamps is not None
    sheet.add_notes(note for note in own.notes if "times are from" not in note)
    cells = sheet.frame[stamps.columns[0]]
    if not (stamps.written % DAY_S).any() and all(len(str(cell)) < 12 for cell in cells):
        raise InputError(f"{sheet.locate(0)}: {cells.name!r} has a date, but no time of day")
    offsets = stamps.offsets
    if offsets is None and stamps.zone:
        offsets = stamps.written - first_moment(stamps.written, find_zone(stamps.zone))
    return Stamps(stamps.written, offsets, columns=stamps.columns)


def _cause(error: InputError) -> str:
    """Without the remedies, which are flags of `memg import`."""
    return re.sub(r"; (correct it|pass --).*", "", str(error))


def _are_blank(frame: pd.DataFrame) -> NDArray[np.bool_]:
    is_word = frame.map(lambda cell: bool(MISSING.fullmatch(str(cell).strip())))
    return np.asarray(frame.isna() | is_word, bool)


def _stated_offsets(sheet: Sheet, stamps: Stamps, other_role: str) -> Seconds | None:
    """From a zone in a column, a header or a title. A region counts before a fixed offset."""
    if stamps.offsets is not None:
        return None
    others = [name for name in sheet.names if _named([name], other_role)]
    own = replace(sheet, frame=sheet.frame.drop(columns=others))
    if by_row := offsets_by_row(own, stamps.columns):
        return by_row[1]
    for place, stated in statements(own, stamps.columns, "", None):
        zone = max(stated.zones, key=lambda zone: "/" in zone)
        if "above the header" not in place or not re.search(r"\d", zone):  # maybe of one season
            sheet.note(f"its times are in {zone}, as {place} says")
            return stamps.written - first_moment(stamps.written, find_zone(zone))
    return None


def _stations(sheet: Sheet, arrival: Seconds, departure: Seconds) -> tuple[str, ...]:
    """While sessions overlap, further columns that name a station or a port are added."""
    column = max(_log_columns(sheet, "station"), key=lambda name: sheet.frame[name].nunique())
    names = _tidied(sheet.frame[column])
    if (is_blank := sheet.frame[column].isna().to_numpy() | (names == "")).any():
        raise InputError(f"{sheet.locate(int(is_blank.argmax()))}: the station is missing")
    others = [name for name in sheet.names if name != column]
    for other in (*_named(others, "port")[:1], *_named(others, "station")[:1]):
        order = np.lexsort([departure, arrival, names])
        earlier, later = order[:-1], order[1:]
        if ((names[earlier] == names[later]) & (arrival[later] < departure[earlier])).any():
            names = names + " " + _tidied(sheet.frame[other])
    return tuple(names.tolist())


def _tidied(cells: pd.Series) -> NDArray[np.str_]:
    return np.array([" ".join(unicodedata.normalize("NFC", str(c)).split()) for c in cells])


def _energy_kwh(sheet: Sheet, column: str) -> Floats:
    kwh_each = np.ones(len(sheet.frame))
    if stated := stated_units(sheet, column, "", kwh_each > 0):
        kwh_each = np.array([_in_kwh(sheet, column, unit) for unit in stated.units])[stated.codes]
    if sheet.frame[column].dtype.kind == "O":  # some portals write "18.2 kWh" and "950 Wh"
        cells = sheet.frame[column].tolist()
        for row, cell in enumerate(cells):
            if found := WITH_UNIT.fullmatch(str(cell).strip()):
                cells[row], kwh_each[row] = found[1], _in_kwh(sheet, column, parse_unit(found[2]))
        sheet = replace(sheet, frame=sheet.frame.assign(**{column: cells}))
    try:
        values = read_numbers(sheet, column) * kwh_each
    except InputError as error:
        raise InputError(f"{_cause(error)}; write the energy like 18.25") from None
    for wrong, reason in (
        (values < 0, "is negative"),
        (values > LARGEST_KWH, "is too large to be meant"),
    ):
        if wrong.any():
            raise InputError(f"{sheet.locate(int(wrong.argmax()))}: the energy {reason}")
    return values


def _in_kwh(sheet: Sheet, column: str, unit: Unit | None) -> float:
    if unit is None:
        return 1.0
    if not unit.is_amount or unit.becomes != "kW":
        raise InputError(f"{sheet.source}: {column!r} is in {unit.name}, which is no energy")
    return unit.scale
