"""The cells of a CSV, TSV or xlsx file, row by row."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from itertools import islice
from pathlib import Path

from memg_env.errors import InputError, suggest
from memg_env.limits import MAX_CELLS, MAX_ROWS, MAX_TABLE_BYTES, check_limit

Rows = list[tuple[int, list[str]]]  # the rows that hold anything, each with its line number


def text_rows(path: Path, text: str) -> tuple[Rows, str]:
    """The rows, and the delimiter."""
    check_limit(f"{path}: rows", max(text.count("\n"), text.count("\r")), MAX_ROWS)
    declared = re.match(r'"?sep=(.)', text)
    delimiter = declared[1] if declared else max(";\t|,", key=lambda d: _regularity(text, d))
    check_limit(f"{path}: cells", text.count(delimiter), MAX_CELLS)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=False
    )
    rows: Rows = []
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}; is a quote left open?"
        ) from None
    return rows[bool(declared) :], delimiter


def _regularity(text: str, delimiter: str) -> float:
    """On how many lines it cuts the same number of fields. A comma may be a decimal one instead."""
    lines = re.sub(r'"[^"\n]*"', "", text[:200_000]).splitlines()[:300]
    counts = Counter(line.count(delimiter) for line in lines if delimiter in line)
    regular = max(counts.values(), default=0)
    return 0.7 * regular + 0.1 if delimiter == "," else regular


def workbook_rows(path: Path, sheet: str | None) -> Rows:
    import openpyxl  # loads slowly

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_limit(f"{path}: bytes when unpacked", unpacked, 3 * MAX_TABLE_BYTES)
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and other things that are not read
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            for page in book.worksheets:
                page.reset_dimensions()  # exporters often state a wrong size
            long = [p.title for p in book.worksheets if len(list(islice(p.values, 20))) == 20]
            if sheet is None and len(long) > 1:
                raise InputError(f"{path}: pass --sheet with one of {', '.join(long)}")
            if sheet is not None and sheet not in book.sheetnames:
                raise InputError(
                    f"{path} has no sheet {sheet!r}; {suggest(sheet, book.sheetnames)}"
                )
            values = book[sheet or [*long, *book.sheetnames][0]].values
            rows = [["" if cell is None else str(cell).strip() for cell in row] for row in values]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail in the zip, the XML or openpyxl itself
        raise InputError(f"{path}: damaged, or not an xlsx workbook ({error!r:.80})") from None
    return [(line, row) for line, row in enumerate(rows, start=1) if any(row)]
