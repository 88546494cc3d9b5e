"""From a file to its sheet: which format it has, and which layout."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import pandas as pd

from memg_env.reading.table.entsoe import read_entsoe
from memg_env.reading.table.green_button import read_green_button
from memg_env.reading.table.grid import Grid, text_rows
from memg_env.reading.table.json_records import read_json
from memg_env.reading.table.layouts.blocks import read_blocks
from memg_env.reading.table.layouts.day_rows import read_day_rows, read_numbered_columns
from memg_env.reading.table.layouts.nem12 import read_nem12
from memg_env.reading.table.layouts.plain import read_plain
from memg_env.reading.table.layouts.series_rows import read_series_rows
from memg_env.reading.table.sheet import Sheet, check_size, frame_sheet
from memg_env.reading.table.workbook import workbook_rows
from memg_env.reading.time.weather import read_weather
from memg_env.utils.collector import no_collection
from memg_env.utils.errors import InputError
from memg_env.utils.extras import require
from memg_env.utils.files import decode, read_bytes
from memg_env.utils.limits import MAX_TABLE_BYTES

PARQUET, XLSX, XLS = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how such files begin
# Each gives a sheet, or None if the file is not of its kind. The first that knows it reads it.
DOCUMENTS = (read_json, read_entsoe, read_green_button)  # from the text
LAYOUTS = (read_nem12, read_day_rows, read_series_rows, read_blocks, read_plain)  # from the cells


def read_sheet(
    path: Path, *, sheet: str | None = None, encoding: str | None = None, year: int | None = None
) -> Sheet:
    try:
        with no_collection():
            return _read(path, sheet, encoding, year)
    except MemoryError:
        pass  # leaving the handler frees what was read
    raise InputError(f"{path}: it does not fit in memory; export fewer columns or a shorter time")


def _read(path: Path, sheet: str | None, encoding: str | None, year: int | None) -> Sheet:
    content = read_bytes(path, MAX_TABLE_BYTES)
    if content.startswith(PARQUET):
        return frame_sheet(_read_parquet(path), str(path))
    if content.startswith(XLSX):
        return _find_table(Grid(str(path), workbook_rows(path, sheet), None))
    if content.startswith(XLS):
        raise InputError(f"{path}: this is an old Excel file; save it as xlsx or CSV")
    return _read_text(path, decode(path, content, encoding), year)


def _read_text(path: Path, text: str, year: int | None) -> Sheet:
    for read in DOCUMENTS:
        if found := read(str(path), text):
            return found
    if weather := read_weather(path, text, year):
        found = frame_sheet(weather[0], str(path))
        found.note(weather[1])
        return found
    return _find_table(Grid(str(path), *text_rows(path, text)))


def _find_table(grid: Grid) -> Sheet:
    if not grid.rows:
        raise InputError(f"{grid.source}: the file is empty")
    for read in LAYOUTS:
        if found := read(grid):
            return found if found.cells_per_day else _with_reading_as_days(found, grid)
    raise InputError(f"{grid.source}: there are no rows of data")


def _with_reading_as_days(sheet: Sheet, grid: Grid) -> Sheet:
    if len(sheet.names) < 24 or (days := read_numbered_columns(grid)) is None:
        return sheet
    return replace(sheet, as_days=days)


def _read_parquet(path: Path) -> pd.DataFrame:
    require("parquet")
    import pyarrow.parquet

    try:
        size = pyarrow.parquet.read_metadata(path)
        check_size(path, size.num_rows, size.num_columns)
        return pd.read_parquet(path)
    except (InputError, MemoryError):
        raise
    except (ValueError, OSError, KeyError, pyarrow.ArrowException) as error:
        raise InputError(f"{path}: damaged, or not a Parquet file ({error!r:.80})") from None
