"""Reading tables that leave nothing to guess, such as those that `memg import` writes.

A clean table is a DataFrame, or a UTF-8 CSV file with one header row and no quotes. Its times are
in ISO 8601, and its numbers have a decimal point. For anything else, even an error, the readers
here return None: the importer then reads it, or says what is wrong.
"""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.data.clock import (
    HOUR_S,
    SAYS_ZONE,
    Seconds,
    WrittenTimes,
    as_seconds,
    as_times,
    as_written,
    find_zone,
    modal_step_s,
    wall_clock,
)
from memg_env.data.sessions import LARGEST_KWH, Sessions
from memg_env.data.table import Cells, TimedRows
from memg_env.data.units import as_words, folded
from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, MAX_TABLE_BYTES
from memg_env.utils.files import read_bytes

LOCAL_TIME = r"(?:19|20|21)\d\d-\d\d-\d\d[T ](?:[01]\d|2[0-3]):\d\d(?::\d\d)?"
UTC_OFFSET = r"(?:Z|[-+][01]\d:[0-5]\d)"
TIME = rf"{LOCAL_TIME}{UTC_OFFSET}?"
NUMBER = r"-?\d++(?:\.\d++)?+(?:[eE][-+]?\d++)?+"
STATION = r"\w[\w.-]*+(?: [\w.-]++)*+"
HEADER = re.compile(r'[^\W\d_][^"\x00-\x1f]*(?<!\s)')
LOG_COLUMNS = {"station": STATION, "arrival": TIME, "departure": TIME, "energy_kwh": NUMBER}


def read_clean_series(series: Path | pd.DataFrame, timezone: str | None) -> TimedRows | None:
    """A column `time` that rises in steps of up to an hour, and columns of numbers or blanks."""
    cells = (
        _frame_cells(series, "series") if isinstance(series, pd.DataFrame) else _csv_cells(series)
    )
    if cells is None or "time" not in cells.names or any(map(_may_hold_zone, cells.names)):
        return None
    others = cells.frame.drop(columns="time")
    if cells.lines is None and not all(dtype.kind in "fiub" for dtype in others.dtypes):
        return None
    if len(cells.frame) < 2 or (times := _times(cells, "time")) is None:
        return None
    written, offsets = times
    zone = find_zone(timezone) if timezone else None
    steady = written if offsets is None else written - offsets
    step_s = modal_step_s(steady)
    if zone and offsets is None:
        local = as_times(written)
        moments = local.tz_localize(zone, ambiguous=~local.duplicated(), nonexistent="NaT")
        if moments.hasnans:
            return None
        steady = as_seconds(moments)
    jumps = np.diff(steady)
    if step_s > HOUR_S or (jumps <= 0).any() or (jumps % step_s).any():
        return None
    wall = wall_clock(steady, zone) if zone else written
    return TimedRows(cells, steady, wall, step_s, has_zone=bool(zone) or offsets is not None)


def read_clean_sessions(log: Path | pd.DataFrame) -> Sessions | None:
    """Just the columns station, arrival, departure and energy_kwh, all filled in."""
    cells = _frame_cells(log, "the log") if isinstance(log, pd.DataFrame) else _csv_cells(log)
    if cells is None or cells.names != list(LOG_COLUMNS):
        return None
    frame = cells.frame
    if cells.lines is None and not (
        _all_match(frame["station"], STATION) and frame["energy_kwh"].dtype.kind in "fiu"
    ):
        return None
    arrival, departure = _times(cells, "arrival"), _times(cells, "departure")
    energy_kwh = cells.numbers("energy_kwh")
    if not (arrival and departure and ((energy_kwh >= 0) & (energy_kwh <= LARGEST_KWH)).all()):
        return None
    origin = Cells(cells.source, frame[[]], cells.lines)
    return Sessions(origin, tuple(frame["station"]), arrival, departure, energy_kwh)


def _csv_cells(path: Path) -> Cells | None:
    """Of a series or a log, as the header tells. They stay text, for errors to quote."""
    try:
        text = read_bytes(path, MAX_TABLE_BYTES).decode("utf-8-sig").replace("\r\n", "\n")
        if text.count("\n") > MAX_ROWS or text.count(",") + text.count("\n") > MAX_CELLS:
            return None
        header, _, body = text.rstrip("\n").partition("\n")
        names = header.split(",")
        if len(names) < 2 or not _are_headers(names):
            return None
        if names == list(LOG_COLUMNS):
            row = ",".join(LOG_COLUMNS.values())
        elif names[0] == "time":
            row = f"{TIME}(?:,(?:{NUMBER})?+){{{len(names) - 1}}}"
        else:
            return None
        if not re.fullmatch(f"(?:{row}\n)++", body + "\n", re.ASCII):
            return None
        table = np.array(body.replace("\n", ",").split(","), object)
    except (UnicodeDecodeError, MemoryError):
        return None
    frame = pd.DataFrame(table.reshape(-1, len(names)), columns=names, dtype=object)
    return Cells(str(path), frame, lines=np.arange(len(frame)) + 2)


def _frame_cells(frame: pd.DataFrame, source: str) -> Cells | None:
    if frame.empty or len(frame) > MAX_ROWS or frame.size > MAX_CELLS:
        return None
    if not _are_headers(list(frame.columns)):
        return None
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.rename_axis("time").reset_index()
    return Cells(source, frame.reset_index(drop=True))


def _are_headers(names: list[str]) -> bool:
    are_words = all(isinstance(name, str) and HEADER.fullmatch(name) for name in names)
    return are_words and len(set(names)) == len(names)


def _may_hold_zone(name: str) -> bool:
    words = folded(as_words(name))
    return bool(SAYS_ZONE.search(words)) or words in ("utc", "gmt") or "offset" in words


def _all_match(column: pd.Series, pattern: str) -> bool:
    form = re.compile(pattern, re.ASCII)
    return all(isinstance(cell, str) and form.fullmatch(cell) for cell in column.tolist())


def _times(cells: Cells, name: str) -> WrittenTimes | None:
    """None if one does not exist, or if they are not all written alike."""
    column = cells.frame[name]
    if column.dtype.kind == "M":
        return None if column.hasnans else as_written(column)
    if cells.lines is None and not _all_match(column, TIME):  # a file's were checked with its rows
        return None
    texts = column.tolist()
    length = len(re.sub(f"{UTC_OFFSET}$", "", texts[0]))
    marks = [text[length:] for text in texts]
    offset_of = {mark: _offset_s(mark) for mark in set(marks) if re.fullmatch(UTC_OFFSET, mark)}
    if len(set(map(len, texts))) > 1 or set(marks) not in ({""}, offset_of.keys()):
        return None
    try:
        written = np.array([text[:length] for text in texts], "datetime64[s]").astype(np.int64)
    except ValueError:
        return None
    offsets: Seconds | None = None
    if offset_of:
        offsets = np.array([offset_of[mark] for mark in marks], np.int64)
    return WrittenTimes(written, offsets)


def _offset_s(mark: str) -> int:
    if mark == "Z":
        return 0
    seconds = HOUR_S * int(mark[1:3]) + 60 * int(mark[4:])
    return -seconds if mark[0] == "-" else seconds
