"""A charger's log: one row for each session, with its station, arrival, departure and energy."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.array_types import Floats
from memg_env.errors import InputError
from memg_env.files import decode, read_bytes
from memg_env.limits import MAX_TABLE_BYTES
from memg_env.reading.grid import text_rows, workbook_rows
from memg_env.reading.numbers import read_numbers
from memg_env.reading.sheet import Sheet, frame_sheet, read_sheet
from memg_env.reading.stamps import Stamps, read_stamps
from memg_env.reading.timeline import as_times, find_zone
from memg_env.reading.units import header_unit

# The words with which each column's header may begin, in order of preference.
HEADERS = {
    "station": ("station", "charger", "connector", "evse"),
    "arrival": ("arrival", "start", "connection"),
    "departure": ("departure", "end", "disconnect"),
    "energy": ("energy", "kwh", "delivered"),
}
LARGEST_KWH = 1e9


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
        sheet = frame_sheet(log, "the log") if isinstance(log, pd.DataFrame) else _sheet(Path(log))
        station, arrival, departure, energy = (_column(sheet, role) for role in HEADERS)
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
            "arrival": _written(self.arrival),
            "departure": _written(self.departure),
            "energy_kwh": self.energy_kwh,
        }
        return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n").encode()

    @cached_property
    def _digest(self) -> str:
        return hashlib.sha256(self.to_csv()).hexdigest()

    def __repr__(self) -> str:
        return f"<{len(self.station)} sessions, {self._digest}>"


def _sheet(path: Path) -> Sheet:
    """Every row below the header counts, so that none is taken for a footer and left out."""
    content, delimiter = read_bytes(path, MAX_TABLE_BYTES), ","
    if content.startswith((b"PAR1", b"\xd0\xcf\x11\xe0")):
        return read_sheet(path)
    if content.startswith(b"PK\x03\x04"):
        rows = workbook_rows(path, None)
    else:
        rows, delimiter = text_rows(path, decode(path, content, fallback="cp1252")[0])
    roles = [sum(bool(_candidates(cells, role)) for role in HEADERS) for _, cells in rows[:30]]
    if not roles or not (body := rows[int(np.argmax(roles)) + 1 :]):
        raise InputError(f"{path}: there are no rows of data")
    header = rows[int(np.argmax(roles))][1]
    for line, cells in body:
        if any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} fields, but the header has {len(header)}"
            )
    filled = [(cells + [""] * len(header))[: len(header)] for _, cells in body]
    frame, lines = pd.DataFrame(filled, columns=header, dtype=object), [line for line, _ in body]
    return Sheet(str(path), frame, np.array(lines), "." if delimiter == "," else None)


def _candidates(names: list[str], role: str) -> list[str]:
    if exact := [name for name in names if name.casefold() == role]:
        return exact
    found = ([name for name in names if name.casefold().startswith(w)] for w in HEADERS[role])
    return next(filter(None, found), [])


def _column(sheet: Sheet, role: str) -> str:
    found = _candidates(sheet.names, role)
    if len(found) != 1:
        cause = f"the {role} could be any of {found}" if found else f"no column holds the {role}"
        raise InputError(
            f"{sheet.source}: {cause}; call the columns station, arrival, departure and energy_kwh"
        )
    if not found[0].casefold().startswith(role):
        sheet.note(f"the {role} is from {found[0]!r}")
    return found[0]


def _stations(sheet: Sheet, column: str) -> tuple[str, ...]:
    cells = sheet.frame[column]
    names = tuple(str(cell).strip() for cell in cells)
    if (is_blank := cells.isna().to_numpy() | (np.array(names) == "")).any():
        raise InputError(f"{sheet.locate(int(is_blank.argmax()))}: the station is missing")
    return names


def _times(sheet: Sheet, column: str) -> Stamps:
    """With offsets if the log tells its zone, and else as written."""
    own = replace(sheet, notes=[])
    try:
        stamps = read_stamps(own, (column,))
    except InputError as error:  # its remedies are flags of `memg import`
        cause = re.sub(r"; (correct it|pass --).*", "", str(error))
        raise InputError(f"{cause}; write the {column!r} like 2024-06-18 13:00") from None
    assert stamps is not None
    sheet.notes.extend(n for n in own.notes if "times are from" not in n and n not in sheet.notes)
    if not (stamps.written % 86400).any() and all(len(str(c)) < 12 for c in sheet.frame[column]):
        raise InputError(f"{sheet.locate(0)}: {column!r} has a date, but no time of day")
    if stamps.offsets is not None or stamps.zone is None:
        return Stamps(stamps.written, stamps.offsets)
    first = np.ones(len(stamps.written), bool)
    local = as_times(stamps.written).tz_localize(find_zone(stamps.zone), first, "shift_forward")
    utc = local.tz_convert(None).to_numpy("datetime64[s]").astype(np.int64)
    return Stamps(stamps.written, stamps.written - utc)


def _energy_kwh(sheet: Sheet, column: str) -> Floats:
    values = read_numbers(sheet, column)
    for wrong, reason in (
        (np.isnan(values), "is missing"),
        (values < 0, "is negative"),
        (values > LARGEST_KWH, "is too large to be meant"),
    ):
        if wrong.any():
            raise InputError(f"{sheet.locate(int(wrong.argmax()))}: the energy {reason}")
    if (unit := header_unit(column)) is None:
        return values
    if not unit.is_amount or unit.becomes != "kW":
        raise InputError(f"{sheet.source}: {column!r} is in {unit.name}, which is no energy")
    return values * unit.scale


def _written(stamps: Stamps) -> list[str]:
    texts = np.datetime_as_string(stamps.written.astype("datetime64[s]")).tolist()
    if stamps.offsets is None:
        return list(texts)
    return [
        f"{text}{'-' if s < 0 else '+'}{abs(s) // 3600:02}:{abs(s) // 60 % 60:02}"
        for text, s in zip(texts, stamps.offsets.tolist(), strict=True)
    ]
