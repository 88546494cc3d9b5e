"""A plant's table of series, checked, with errors that point at the row."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import HOUR_S, Seconds, as_seconds, as_times, find_zone, wall_clock
from memg_env.data.units import PER_VOLUME, VOLUME, folded, header_unit, without_unit
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

LARGEST = 1e12


@dataclass(frozen=True)
class Cells:
    """Named columns that know where their rows came from. The importer's `Sheet` extends it."""

    source: str
    frame: pd.DataFrame  # text, or typed columns where the format has types
    lines: NDArray[np.intp] | None = None  # in the file, by the frame's index
    notes: list[str] = field(default_factory=list)  # what was assumed

    @property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if name]

    def locate(self, row: int) -> str:
        if self.lines is None:
            return f"{self.source}, row {self.frame.index[row]}"
        return f"{self.source}, line {self.lines[self.frame.index[row]]}"

    def rows(self, chosen: Any) -> Self:
        return replace(self, frame=self.frame.iloc[chosen])

    def note(self, text: str) -> None:
        self.add_notes([f"{self.source}: {text}"])

    def add_notes(self, notes: Iterable[str]) -> None:
        self.notes.extend(note for note in notes if note not in self.notes)

    def matches(self, name: str) -> list[str]:
        return columns_named(name, {column: [column] for column in self.names})

    def find(self, name: str) -> str:
        """The header of the one column that a name means."""
        found = self.matches(name)
        if not found:
            raise InputError(f"{self.source} has no column {name!r}; {self.hint_for(name)}")
        if len(found) > 1:
            raise InputError(
                f"{self.source}: the column {name!r} appears {len(found)} times; "
                f"name one of {', '.join(map(repr, found))}"
            )
        return found[0]

    def hint_for(self, name: str) -> str:
        return column_hint(name, self.names)

    def numbers(self, column: str) -> Floats:
        """As they are written, with NaN in gaps."""
        cells = self.frame[column]
        if cells.dtype.kind in "mM" or (column == "time" and cells.dtype.kind == "O"):
            raise InputError(f"{self.source}: the column {column!r} holds times, not numbers")
        if cells.dtype.kind == "O":  # by Python's `float`: pandas' parsers may miss the last digit
            texts = cells.to_numpy(object)
            return np.where(texts == "", "nan", texts).astype(float)
        return cells.to_numpy(float, na_value=np.nan, copy=True)


def columns_named(name: str, names_of: dict[str, list[str]]) -> list[str]:
    """The columns that have this name: exactly, else in any case and spacing, else without unit."""
    forms: list[tuple[str, Callable[[str], str]]] = [
        (name, str),
        (folded(name), folded),
        (folded(name), lambda text: folded(without_unit(text))),
    ]
    for wanted, form in forms:
        if found := [column for column, names in names_of.items() if wanted in map(form, names)]:
            return found
    return []


def column_hint(name: str, known: list[str]) -> str:
    """What may help where no column has this name."""
    hint = suggest(name, known)
    if not name.isascii():
        hint += "; if the file has another code page, name it: --encoding, such as cp1250"
    return hint


class TimedRows(NamedTuple):
    """A table's rows in order of time, and when each starts."""

    cells: Cells
    steady: Seconds
    wall: Seconds
    step_s: int  # the most frequent interval
    has_zone: bool  # without one, both clocks are the written one

    @property
    def step_minutes(self) -> int:
        """It is 60 for a step that divides no hour, whose rows are then refused."""
        return 60 if self.step_s % 60 or HOUR_S % self.step_s else self.step_s // 60


class SeriesTable:
    """Interval starts, and named columns that are read when first used.

    Steps are counted on `steady_clock`, and tariffs follow `wall_clock`.
    """

    def __init__(self, rows: TimedRows, timezone: str | None) -> None:
        self.cells = rows.cells
        self.source = rows.cells.source
        self.names = rows.cells.names
        self.notes = rows.cells.notes
        self.has_zone = rows.has_zone
        self.steady_clock = as_times(rows.steady)
        self.wall_clock = as_times(rows.wall)
        self.step_hours = rows.step_s / HOUR_S
        self._timezone = timezone
        self._columns: dict[str, Floats] = {}

    def locate(self, row: int) -> str:
        return self.cells.locate(row)

    def utc_offsets(self, steady: Seconds) -> Seconds:
        """By how much the wall clock is ahead at these times of the steady clock."""
        if self._timezone:
            return wall_clock(steady, find_zone(self._timezone)) - steady
        rows = self.steady_clock.searchsorted(as_times(steady), "right").clip(min=1) - 1
        return (as_seconds(self.wall_clock) - as_seconds(self.steady_clock))[rows]

    def has(self, name: str) -> bool:
        return bool(self.cells.matches(name))

    def header(self, name: str) -> str:
        """In full, with any unit."""
        return self.cells.find(name)

    def column(self, name: str, minimum: float = -np.inf) -> Floats:
        """In kW, per kWh, W/m² or °C, if its header names a unit."""
        header, values = self.header(name), self.values(name)
        for wrong, reason in (
            (
                np.isnan(values),
                "is no number (NaN); fill it in, set fill_gaps_hours, or use memg import --fill",
            ),
            (np.abs(values) > LARGEST, "is too large to be meant"),
            (values < minimum, f"is below {minimum:g}"),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                raise InputError(
                    f"{self.locate(row)} ({self.wall_clock[row]:%Y-%m-%d %H:%M}), "
                    f"column {name!r}: {str(self.cells.frame[header].iloc[row])!r} {reason}"
                )
        return values

    def values(self, name: str) -> Floats:
        """Like `column`, but unchecked, and with NaN in gaps."""
        header = self.header(name)
        if header not in self._columns:
            self._columns[header] = self._read(header)
        return self._columns[header]

    def _read(self, header: str) -> Floats:
        values, unit = self.cells.numbers(header), header_unit(header)
        if unit is None or not unit.changes_values:
            return values
        is_in = f"{header!r} is in {unit.name}"
        if unit.becomes in (VOLUME, PER_VOLUME) or np.isnan(unit.scale):
            self.cells.note(f"{is_in}, and is kept so; memg import can convert it")
            return values
        each = f" in each {60 * self.step_hours:g} minutes" if unit.is_amount else ""
        self.cells.note(f"{is_in}{each}, and becomes {unit.becomes}")
        return (values + unit.offset) * unit.scale / (self.step_hours if unit.is_amount else 1)
