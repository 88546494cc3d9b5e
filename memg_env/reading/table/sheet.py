"""A table with its header found, and its title and footer rows set aside."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.errors import InputError, suggest
from memg_env.extras import require
from memg_env.files import decode, read_bytes
from memg_env.limits import MAX_CELLS, MAX_ROWS, MAX_TABLE_BYTES, check_limit
from memg_env.reading.table.grid import Rows, text_rows, workbook_rows
from memg_env.reading.time.weather import read_weather
from memg_env.reading.values.units import is_unit, without_unit

DATE = re.compile(r"\d[-./ ]\w{1,9}\.?[-./ ,]+\d{2}|^\w{3,9}\.? \d\d?, \d{4}|^\d{8}")
NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,:/'\s]*([eE][-+]?\d+)?")
THOUSANDS = re.compile(r"-?\d{1,3}([. ]\d{3})+([.,]\d+)?")
TOTAL = re.compile(r"(sub)?tota|sum|gesamt|som\b|average|mean", re.I)


@dataclass(frozen=True)
class Sheet:
    source: str
    frame: pd.DataFrame  # text, or typed columns where the format has types
    lines: NDArray[np.intp] | None = None
    decimal: str | None = None  # what 1.234 means, where the format settles that
    notes: list[str] = field(default_factory=list)  # what was assumed
    # The text above the header, a line each. JSON gives the keys beside its records: "key: value".
    preamble: list[str] = field(default_factory=list)
    zone: str | None = None  # the time zone of its stamps, where the format has a field for that

    @property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if name]

    def locate(self, row: int) -> str:
        if self.lines is None:
            return f"{self.source}, row {self.frame.index[row]}"
        return f"{self.source}, line {self.lines[self.frame.index[row]]}"

    def rows(self, chosen: Any) -> Sheet:
        return replace(self, frame=self.frame.iloc[chosen])

    def note(self, text: str) -> None:
        if (note := f"{self.source}: {text}") not in self.notes:
            self.notes.append(note)

    def warn(self, text: str) -> None:
        """A note that the command prints last, and apart."""
        if (note := f"Warning: {self.source}: {text}") not in self.notes:
            self.notes.append(note)

    def matches(self, name: str) -> list[str]:
        """The columns meant by a name: exactly, else in any case and spacing, else without unit."""
        for form in (str, _plain, lambda text: _plain(without_unit(text))):
            wanted = name if form is str else _plain(name)
            if found := [column for column in self.names if form(column) == wanted]:
                return found
        return []

    def find(self, name: str) -> str:
        found = self.matches(name)
        if not found:
            raise InputError(f"{self.source} has no column {name!r}; {suggest(name, self.names)}")
        if len(found) > 1:
            raise InputError(
                f"{self.source}: the column {name!r} appears {len(found)} times: {found}"
            )
        return found[0]


def _plain(text: str) -> str:
    return " ".join(text.casefold().split())


def frame_sheet(frame: pd.DataFrame, source: str = "series") -> Sheet:
    check_limit(f"{source}: rows", len(frame), MAX_ROWS)
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.rename_axis("time").reset_index()
    if frame.empty:
        raise InputError(f"{source}: there are no rows of data")
    return Sheet(
        source, frame.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
    )


def read_sheet(
    path: Path, *, sheet: str | None = None, encoding: str | None = None, year: int | None = None
) -> Sheet:
    content = read_bytes(path, MAX_TABLE_BYTES)
    if content.startswith(b"PAR1"):
        return frame_sheet(_read_parquet(path), str(path))
    if content.startswith(b"PK\x03\x04"):
        return _find_table(str(path), workbook_rows(path, sheet), None)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: this is an old Excel file; save it as xlsx or CSV")
    text, guessed = decode(path, content, encoding, fallback="cp1252")
    if weather := read_weather(path, text, year):
        found = frame_sheet(weather[0], str(path))
        found.note(weather[1])
    else:
        rows, delimiter = text_rows(path, text)
        found = _find_table(str(path), rows, delimiter)
    if guessed:
        found.note("it is not UTF-8, so it was read as Windows-1252; --encoding names another")
    return found


def _read_parquet(path: Path) -> pd.DataFrame:
    require("parquet")
    import pyarrow.parquet

    try:
        size = pyarrow.parquet.read_metadata(path)
        check_limit(f"{path}: rows", size.num_rows, MAX_ROWS)
        check_limit(f"{path}: cells", size.num_rows * size.num_columns, MAX_CELLS)
        return pd.read_parquet(path)
    except InputError:
        raise
    except (ValueError, OSError, KeyError, pyarrow.ArrowException) as error:
        raise InputError(f"{path}: damaged, or not a Parquet file ({error!r:.80})") from None


def _find_table(source: str, rows: Rows, delimiter: str | None) -> Sheet:
    if not rows:
        raise InputError(f"{source}: the file is empty")
    is_data = _data_test([cells for _, cells in rows[:: max(len(rows) // 200, 1)]])
    first = next((i for i, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if first is None:
        raise InputError(f"{source}: there are no rows of data")
    last = next(i for i in reversed(range(len(rows))) if is_data(rows[i][1]))
    # A row just above that holds numbers is data too, however broken.
    titles = next((i + 1 for i in reversed(range(first)) if _is_heading(rows[i][1])), 0)
    header = rows[titles - 1][1] if titles else [str(n + 1) for n in range(len(rows[first][1]))]
    heading_rows, repeated = min(titles, 1), header
    if titles > 1 and _is_unit_row(header):
        names = rows[titles - 2][1]
        units = [unit.strip("[]()-–") for unit in header] + [""] * len(names)
        header = [f"{n} [{u}]" if u else n for n, u in zip(names, units, strict=False)]
        heading_rows, repeated = 2, names
    body = [
        (line, cells)
        for line, cells in rows[titles : last + 1]
        if cells[0][:1].isdigit() or (cells != repeated and not TOTAL.match(cells[0]))
    ]
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    width = min(usual, len(header)) if delimiter else len(header)
    for line, cells in body:
        if len(cells) > width and any(cells[width:]):
            raise InputError(
                f"{source}, line {line}: {len(cells)} fields, but the header has {width}"
            )
        cells[width:] = []
        cells.extend([""] * (width - len(cells)))
    frame = pd.DataFrame([cells for _, cells in body], columns=header[:width], dtype=object)
    lines = np.array([line for line, _ in body])
    preamble = [" ".join(filter(None, cells)) for _, cells in rows[: titles - heading_rows]]
    decimal = "." if delimiter in (",", None) else None
    sheet = Sheet(source, frame, lines, decimal, preamble=preamble)
    if left_out := len(rows) - len(body) - heading_rows:
        sheet.note(
            f"the data is in lines {lines[0]} to {lines[-1]}; left out {left_out} other rows"
        )
    return sheet


def _data_test(sample: Sequence[list[str]]) -> Callable[[list[str]], bool]:
    """A row of data has a date where most rows have one; failing that, a number where they do."""

    def is_date(cell: str) -> bool:
        return bool(DATE.search(cell)) and not THOUSANDS.fullmatch(cell)

    is_wide = 2 * sum(any(cells[1:]) for cells in sample) > len(sample)

    def is_remark(cells: list[str]) -> bool:
        """Such as "Exported on 2024-06-18"."""
        return is_wide and not any(cells[1:]) and not cells[0][:1].isdigit()

    for test in (is_date, NUMBER.fullmatch):
        places = Counter(i for cells in sample for i, cell in enumerate(cells) if test(cell))
        if keys := [place for place, count in places.items() if 2 * count >= len(sample)]:
            return lambda cells: (
                len(cells) > min(keys) and bool(test(cells[min(keys)])) and not is_remark(cells)
            )
    return lambda cells: False


def _is_heading(cells: list[str]) -> bool:
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return 2 * numbers < sum(map(bool, cells))


def _is_unit_row(cells: list[str]) -> bool:
    if not any(map(is_unit, cells)):
        return not any(cell.strip("[]()-–$€£¥") for cell in cells)
    return not cells[0] or cells[0][0] in "[(-" or is_unit(cells[0])
