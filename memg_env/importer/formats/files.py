"""From a file to its sheet: archives, workbooks and Parquet, and the choice of a reader."""

from __future__ import annotations

import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path

import pandas as pd

from memg_env.importer.formats.channels import read_nem12
from memg_env.importer.formats.interval_columns import (
    read_day_rows,
    read_numbered_columns,
    read_series_rows,
)
from memg_env.importer.formats.json_records import read_json
from memg_env.importer.formats.time_rows import read_blocks, read_single_table
from memg_env.importer.formats.weather import read_weather
from memg_env.importer.formats.xml_feeds import read_entsoe, read_green_button
from memg_env.importer.grid import Grid, Rows, text_rows
from memg_env.importer.sheet import Sheet, check_size, frame_sheet
from memg_env.utils.collector import no_collection
from memg_env.utils.errors import (
    MAX_CELLS,
    MAX_ROWS,
    MAX_TABLE_BYTES,
    InputError,
    check_limit,
    suggest,
)
from memg_env.utils.extras import require
from memg_env.utils.files import decode, read_bytes
from memg_env.utils.text import shell_quote

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"  # how such files begin
# The parts that openpyxl parses, and how often each may hold a tag.
TAG_LIMITS = {
    r"worksheets/[^/]*$": (("rows", "row", MAX_ROWS), ("cells", "c", MAX_CELLS)),
    r"sharedstrings": (("texts", "si", MAX_ROWS),),
    r"styles": (("styles", "xf", 200_000),),
}

PARQUET, XLS = b"PAR1", b"\xd0\xcf\x11\xe0"  # how such files begin
# Each gives a sheet, or None if the file is not of its kind. The first that knows it reads it.
XML = (read_entsoe, read_green_button)  # from the text
LAYOUTS = (
    read_nem12,
    read_day_rows,
    read_series_rows,
    read_blocks,
    read_single_table,
)  # from the cells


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
            if (member := _unpacked(source, content, sheet)) is not None:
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
        return Grid(source, _workbook_rows(source, content, sheet), None)
    if content.startswith(XLS):
        raise InputError(f"{source}: this is an old Excel file; save it as xlsx or CSV")
    text = decode(source, content, encoding)
    for read in (partial(read_weather, year=year), partial(read_json, is_list=is_list), *XML):
        if found := read(source, text):
            return found
    return Grid(source, *text_rows(source, text))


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


def _workbook_rows(source: str, content: bytes, sheet: str | None) -> Rows:
    import openpyxl  # loads slowly

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_unpacked(source, archive)
        with io.BytesIO(content) as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that are not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # exporters often state a wrong size
            long = [p.title for p in book.worksheets if len(list(islice(p.values, 20))) == 20]
            if sheet is None and len(long) > 1:
                flags = " or ".join(f"--sheet {shell_quote(title)}" for title in long)
                raise InputError(f"{source} has several sheets; pass {flags}")
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(
                    f"{source} has no sheet {sheet!r}; {suggest(sheet, book.sheetnames)}"
                )
            return _filled_rows(source, book[sheet or [*long, *book.sheetnames][0]].values)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a damaged workbook can fail in the zip, the XML or openpyxl itself
        raise InputError(f"{source}: damaged, or not an xlsx workbook ({error!r:.80})") from None


def _check_unpacked(source: str, archive: zipfile.ZipFile) -> None:
    """Counting tags in the stream is a hundred times as fast as parsing them."""
    size = sum(member.file_size for member in archive.infolist())
    check_limit(f"{source}: bytes when unpacked", size, 3 * MAX_TABLE_BYTES)
    for name in archive.namelist():
        for part, limits in TAG_LIMITS.items():
            if re.search(part, name.casefold()):
                _count_tags(source, archive, name, limits)


def _count_tags(
    source: str, archive: zipfile.ZipFile, name: str, limits: tuple[tuple[str, str, int], ...]
) -> None:
    counts, prefix = [0] * len(limits), None
    with archive.open(name) as stream:
        while chunk := stream.read(1 << 22):
            if prefix is None:
                if b"<!DOCTYPE" in chunk:
                    raise InputError(f"{source}: it declares XML entities, which no workbook needs")
                root = re.search(rb"<(\w+:)?\w", chunk)
                prefix = (root and root[1]) or b""
            for index, (what, tag, limit) in enumerate(limits):
                opening = b"<" + prefix + tag.encode()
                counts[index] += sum(chunk.count(opening + end) for end in (b" ", b">", b"/"))
                check_limit(f"{source}: {what} so far", counts[index], limit)


def _filled_rows(source: str, values: Iterable[tuple[object, ...]]) -> Rows:
    """Each row ends at its last value: a cell that is only formatted does not widen it."""
    rows: Rows = []
    cells_so_far = 0
    for line, row in enumerate(values, start=1):
        if line > MAX_ROWS:
            check_size(source, line, 0)
        cells, left = [], len(row) - row.count(None)
        for cell in row:
            if not left:
                break
            cells.append("" if cell is None else str(cell).strip())
            left -= cell is not None
        cells_so_far += len(cells)
        if cells_so_far > MAX_CELLS:
            check_limit(f"{source}: cells so far", cells_so_far, MAX_CELLS)
        if any(cells):
            rows.append((line, cells))
    return rows


def _find_table(grid: Grid, is_list: bool) -> Sheet:
    if not grid.rows:
        raise InputError(f"{grid.source}: the file is empty")
    for read in [partial(read_single_table, is_list=True)] if is_list else LAYOUTS:
        if found := read(grid):
            may_be_days = len(found.names) >= 24 and not found.cells_per_day
            return replace(found, as_days=read_numbered_columns(grid)) if may_be_days else found
    raise InputError(f"{grid.source}: there are no rows of data")


def _unpacked(source: str, content: bytes, name: str | None) -> bytes | None:
    """The only file of an archive, or the named one. None for a workbook, or what is no archive."""
    if not content.startswith((ZIP, GZIP)):
        return None
    try:
        if content.startswith(GZIP):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(MAX_TABLE_BYTES + 1)
            check_limit(f"{source}: bytes when unpacked", len(content), MAX_TABLE_BYTES)
            return content
        archive = zipfile.ZipFile(io.BytesIO(content))
        names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
        if any(each.startswith("xl/") or each == "mimetype" for each in names):
            return None
        if len(names) != 1 and name not in names:
            flags = " or ".join(f"--sheet {shell_quote(each)}" for each in names[:20])
            raise InputError(f"{source} holds {len(names)} files; unpack it, or pass {flags}")
        member = archive.getinfo(name if name in names else names[0])
        check_limit(f"{source}: bytes when unpacked", member.file_size, MAX_TABLE_BYTES)
        with archive.open(member) as stream:
            return stream.read(member.file_size)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise InputError(f"{source}: the archive is damaged ({error!r:.80})") from None
