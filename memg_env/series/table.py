"""A user's table of series, checked, with errors that point at the row."""

from __future__ import annotations

import csv
import io
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.errors import InputError, suggest
from memg_env.files import read_text
from memg_env.series.clock import Clock, read_clock


class SeriesTable:
    """A `time` column of interval starts, and named columns that are checked when first used."""

    def __init__(
        self,
        frame: pd.DataFrame,
        source: str,
        timezone: str | None = None,
        lines: Sequence[int] | None = None,
    ) -> None:
        self.source = source
        self._lines = lines
        if "time" not in frame.columns and isinstance(frame.index, pd.DatetimeIndex):
            frame = frame.rename_axis("time").reset_index()
        for name, count in Counter(frame.columns).items():
            if count > 1 and name != "":
                raise InputError(f"{source}: the column {name!r} appears {count} times")
        self._frame = frame
        if frame.empty:
            raise InputError(f"{source}: there are no rows of data")
        stamps = [self._stamp(row, cell) for row, cell in enumerate(self._cells("time").tolist())]
        self.clock: Clock = read_clock(stamps, timezone, self.locate)

    @staticmethod
    def read(path: Path, timezone: str | None = None) -> SeriesTable:
        reader = csv.reader(io.StringIO(read_text(path), newline=""), skipinitialspace=True)
        try:
            numbered = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise InputError(f"{path}, line {reader.line_num}: {error}") from None
        rows = {line: row for line, row in numbered if any(cell.strip() for cell in row)}
        if not rows:
            raise InputError(f"{path}: the file is empty")
        header = [name.strip() for name in rows.pop(min(rows))]
        if "time" not in header:
            raise InputError(
                f"{path}: the first line must name the columns, separated by commas, "
                f"one of them 'time'; it reads {','.join(header)!r:.80}"
            )
        for line, row in rows.items():
            if len(row) != len(header):
                raise InputError(
                    f"{path}, line {line}: {len(row)} fields, but the header has {len(header)}"
                )
        frame = pd.DataFrame(list(rows.values()), columns=header, dtype=object)
        return SeriesTable(frame, str(path), timezone, list(rows))

    @property
    def names(self) -> list[str]:
        return [name for name in self._frame.columns if name != "time"]

    @property
    def wall_clock(self) -> pd.DatetimeIndex:
        return self.clock.wall

    def locate(self, row: int) -> str:
        place = f"line {self._lines[row]}" if self._lines else f"row {row}"
        return f"{self.source}, {place}"

    def column(self, name: str, minimum: float = -np.inf) -> NDArray[np.float64]:
        cells = self._cells(name)
        if cells.dtype.kind in "mM":
            raise InputError(f"{self.source}: the column {name!r} holds times, not numbers")
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
        for wrong, reason in (
            (~np.isfinite(values), "is not a finite number (NaN); fill it in"),
            (values < minimum, f"is below {minimum:g}"),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                raise InputError(
                    f"{self.locate(row)} ({self.wall_clock[row]:%Y-%m-%d %H:%M}), "
                    f"column {name!r}: {str(cells.iloc[row])!r} {reason}"
                )
        return values

    def _cells(self, name: str) -> pd.Series:
        if name not in self._frame.columns:
            raise InputError(f"{self.source} has no column {name!r}; {suggest(name, self.names)}")
        return self._frame[name]

    def _stamp(self, row: int, cell: object) -> datetime:
        if isinstance(cell, datetime) and not pd.isna(cell):
            return cell
        try:
            return datetime.fromisoformat(str(cell).strip())
        except ValueError:
            raise InputError(
                f"{self.locate(row)}: the time {cell!r} is not in ISO 8601 form, "
                "such as 2024-06-18 13:00 or 2024-06-18T13:00+02:00"
            ) from None
