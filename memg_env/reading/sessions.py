"""A charger's log: one row for each session, with its station, arrival, departure and energy."""

from __future__ import annotations

import hashlib
import re
import unicodedata
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.reading.table.log_sheet import HEADERS, log_column, read_log
from memg_env.reading.table.sheet import Sheet, frame_sheet
from memg_env.reading.time.clock import DAY_S, as_times, find_zone, iso_texts
from memg_env.reading.time.stamps import Stamps, read_stamps
from memg_env.reading.values.numbers import read_numbers
from memg_env.reading.values.units import Unit, header_unit, parse_unit
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

LARGEST_KWH = 1e9
WITH_UNIT = re.compile(r"(.*\d)\s*([km]?wh)", re.I)


@dataclass(frozen=True, eq=False, repr=False)
class Sessions:
    """It holds the log's content, so it goes wherever its plant goes. `str` gives its SHA-256."""

    sheet: Sheet  # without columns: it locates the rows, and holds the notes
    station: tuple[str, ...]
    arrival: Stamps
    departure: Stamps
    energy_kwh: Floats

    @staticmethod
    def read(log: object) -> Sessions:
        """From a file's path or a DataFrame."""
        if isinstance(log, Sessions):
            return log
        if not isinstance(log, str | Path | pd.DataFrame):
            raise InputError(f"should be the path of a table, or a DataFrame, not {log!r:.60}")
        sheet = (
            frame_sheet(log, "the log") if isinstance(log, pd.DataFrame) else read_log(Path(log))
        )
        station, arrival, departure, energy = (log_column(sheet, role) for role in HEADERS)
        return Sessions(
            replace(sheet, frame=sheet.frame[[]]),
            _stations(sheet, station),
            _times(sheet, arrival),
            _times(sheet, departure),
            _energy_kwh(sheet, energy),
        )

    def to_csv(self) -> bytes:
        columns = {
            "station": self.station,
            "arrival": iso_texts(self.arrival.written, self.arrival.offsets),
            "departure": iso_texts(self.departure.written, self.departure.offsets),
            "energy_kwh": self.energy_kwh,
        }
        return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n").encode()

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.to_csv()).hexdigest()

    def __repr__(self) -> str:
        return f"<{len(self.station)} sessions, {self._digest}>"


def _stations(sheet: Sheet, column: str) -> tuple[str, ...]:
    cells = sheet.frame[column]
    names = tuple(" ".join(unicodedata.normalize("NFC", str(cell)).split()) for cell in cells)
    if (is_blank := cells.isna().to_numpy() | (np.array(names) == "")).any():
        raise InputError(f"{sheet.locate(int(is_blank.argmax()))}: the station is missing")
    return names


def _times(sheet: Sheet, column: str) -> Stamps:
    """With offsets if the log tells its zone, and else as written."""
    own = replace(sheet, notes=[])
    try:
        stamps = read_stamps(own, (column,))
    except InputError as error:
        raise InputError(f"{_cause(error)}; write the {column!r} like 2024-06-18 13:00") from None
    assert stamps is not None
    sheet.add_notes(note for note in own.notes if "times are from" not in note)
    if not (stamps.written % DAY_S).any() and all(len(str(c)) < 12 for c in sheet.frame[column]):
        raise InputError(f"{sheet.locate(0)}: {column!r} has a date, but no time of day")
    if stamps.offsets is not None or stamps.zone is None:
        return Stamps(stamps.written, stamps.offsets)
    first = np.ones(len(stamps.written), bool)
    local = as_times(stamps.written).tz_localize(find_zone(stamps.zone), first, "shift_forward")
    utc = local.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)
    return Stamps(stamps.written, stamps.written - utc)


def _energy_kwh(sheet: Sheet, column: str) -> Floats:
    unit = header_unit(re.sub(r"(?<=[a-z]{2})(?=[KM]?Wh$|kWh$)", " ", column))
    kwh_each = np.full(len(sheet.frame), _in_kwh(sheet, column, unit))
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
        (np.isnan(values), "is missing"),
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


def _cause(error: InputError) -> str:
    """Without the remedies, which are flags of `memg import`."""
    return re.sub(r"; (correct it|pass --).*", "", str(error))
