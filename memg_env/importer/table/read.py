"""From a file to its sheet: which format it has, and which layout."""

from __future__ import annotations

import io
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

from memg_env.importer.table.entsoe import read_entsoe
from memg_env.importer.table.green_button import read_green_button
from memg_env.importer.table.grid import Grid, text_rows
from memg_env.importer.table.json_records import read_json
from memg_env.importer.table.layouts.blocks import read_blocks
from memg_env.importer.table.layouts.day_rows import read_day_rows, read_numbered_columns
from memg_env.importer.table.layouts.nem12 import read_nem12
from memg_env.importer.table.layouts.plain import read_plain
from memg_env.importer.table.layouts.series_rows import read_series_rows
from memg_env.importer.table.sheet import Sheet, check_size, frame_sheet
from memg_env.importer.table.workbook import ZIP, unpacked, workbook_rows
from memg_env.importer.time.weather import read_weather
from memg_env.utils.collector import no_collection
from memg_env.utils.errors import MAX_TABLE_BYTES, InputError
from memg_env.utils.extras import require
from memg_env.utils.files import decode, read_bytes

PARQUET, XLS = b"PAR1", b"\xd0\xcf\x11\xe0"  # how such files begin
# Each gives a sheet, or None if the file is not of its kind. The first that knows it reads it.
XML = (read_entsoe, read_green_button)  # from the text
LAYOUTS = (read_nem12, read_day_rows, read_series_rows, read_blocks, read_plain)  # from the cells


def read_sheet(
    path: Path,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    year: int | None = None,
    is_list: bool = False,
) -> Sheet:
    """With `is_list`, its rows are records such as charging sessions, and no series."""
    try:
        with no_collection():
            source, content = str(path), read_bytes(path, MAX_TABLE_BYTES)
            if (member := unpacked(source, content, sheet)) is not None:
                content = member
            found = _cells(source, content, sheet, encoding, year, is_list)
            return found if isinstance(found, Sheet) else _find_table(found, is_list)
    except MemoryError:
        pass  # leaving the handler frees what was read
    raise InputError(f"{path}: it does not fit in memory; export fewer columns or a shorter time")


def _cells(
    source: str,
    content: bytes,
    sheet: str | None,
    encoding: str | None,
    year: int | None,
    is_list: bool,
) -> Sheet | Grid:
    """A sheet where the format fixes the layout."""
    if content.startswith(PARQUET):
        return frame_sheet(_read_parquet(source, content), source)
    if content.startswith(ZIP):
        return Grid(source, workbook_rows(source, content, sheet), None)
    if content.startswith(XLS):
        raise InputError(f"{source}: this is an old Excel file; save it as xlsx or CSV")
    text = decode(source, content, encoding)
    for read in (partial(read_weather, year=year), partial(read_json, is_list=is_list), *XML):
        if found := read(source, text):
            return found
    return Grid(source, *text_rows(source, text))


def _find_table(grid: Grid, is_list: bool) -> Sheet:
    if not grid.rows:
        raise InputError(f"{grid.source}: the file is empty")
    for read in [partial(read_plain, is_list=True)] if is_list else LAYOUTS:
        if found := read(grid):
            may_be_days = len(found.names) >= 24 and not found.cells_per_day
            return replace(found, as_days=read_numbered_columns(grid)) if may_be_days else found
    raise InputError(f"{grid.source}: there are no rows of data")


def _read_parquet(source: str, content: bytes) -> pd.DataFrame:
    require("parquet")
    import pyarrow.parquet

    try:
        size = pyarrow.parquet.read_metadata(io.BytesIO(content))
        check_size(source, size.num_rows, size.num_columns)
        return pd.read_parquet(io.BytesIO(content))
    except (InputError, MemoryError):
        raise
    except (ValueError, OSError, KeyError, pyarrow.ArrowException) as error:
        raise InputError(f"{source}: damaged, or not a Parquet file ({error!r:.80})") from None
