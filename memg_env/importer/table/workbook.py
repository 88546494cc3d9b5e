"""Archives: the table that one holds, or the cells of an xlsx workbook."""

import gzip
import io
import re
import warnings
import zipfile
from collections.abc import Iterable
from itertools import islice

from memg_env.importer.table.grid import Rows
from memg_env.importer.table.sheet import check_size
from memg_env.utils.errors import (
    MAX_CELLS,
    MAX_ROWS,
    MAX_TABLE_BYTES,
    InputError,
    check_limit,
    suggest,
)
from memg_env.utils.text import shell_quote

ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"  # how such files begin
# The parts that openpyxl parses, and how often each may hold a tag.
TAG_LIMITS = {
    r"worksheets/[^/]*$": (("rows", "row", MAX_ROWS), ("cells", "c", MAX_CELLS)),
    r"sharedstrings": (("texts", "si", MAX_ROWS),),
    r"styles": (("styles", "xf", 200_000),),
}


def unpacked(source: str, content: bytes, name: str | None) -> bytes | None:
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


def workbook_rows(source: str, content: bytes, sheet: str | None) -> Rows:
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
    unpacked = sum(member.file_size for member in archive.infolist())
    check_limit(f"{source}: bytes when unpacked", unpacked, 3 * MAX_TABLE_BYTES)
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
        if (cells_so_far := cells_so_far + len(cells)) > MAX_CELLS:
            check_limit(f"{source}: cells so far", cells_so_far, MAX_CELLS)
        if any(cells):
            rows.append((line, cells))
    return rows
