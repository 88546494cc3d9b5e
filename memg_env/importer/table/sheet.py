"""A table with its header found, and its title and footer rows set aside."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.table.grid import Line
from memg_env.importer.texts import folded
from memg_env.importer.values.units import without_unit
from memg_env.utils.errors import MAX_CELLS, MAX_ROWS, InputError, check_limit, suggest

BLANKS = ("", "-", "--", "–")
START_TIME = "start time"  # the column that readers add where a layout implies the times


class Question(str):
    """A note on what a file leaves open. It stops an import, which has flags to settle it."""


@dataclass(frozen=True)
class Sheet:
    source: str
    frame: pd.DataFrame  # text, or typed columns where the format has types
    lines: NDArray[np.intp] | None = None
    decimal: str | None = None  # what 1.234 means, where the format settles that
    notes: list[str] = field(default_factory=list)  # what was assumed
    # The text above the header, a line each. JSON gives the keys beside its records: "key: value".
    preamble: list[str] = field(default_factory=list)
    zone: str | None = None  # the time zone of its stamps, where the format implies or states it
    legend: dict[str, str] = field(default_factory=dict)  # what the file says a column holds
    registers: tuple[str, ...] = ()  # the columns that it marks as a meter's running readings
    aliases: dict[str, list[str]] = field(default_factory=dict)  # a column's other names
    twins: list[list[str]] = field(default_factory=list)  # columns that had one name in the file
    is_stacked: bool = False  # several tables in one frame: None is where a column has no row
    cells_per_day: int | None = None  # where the file had a day in each row
    as_days: Sheet | None = None  # the same, if its numbered columns are a day's intervals

    @property
    def names(self) -> list[str]:
        return [name for name in self.frame.columns if name]

    @property
    def preamble_lines(self) -> list[str]:
        """As much of the preamble as is searched for units and zones."""
        return [line[:500] for line in self.preamble[:200]]

    def contents(self) -> str:
        return f"{self.source} has {self.names}"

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

    def ask(self, text: str) -> None:
        if (note := f"{self.source}: {text}") not in self.notes:
            self.notes.append(Question(note))

    def add_notes(self, notes: Iterable[str]) -> None:
        """Those of another reading of the same file."""
        self.notes.extend(note for note in notes if note not in self.notes)

    def matches(self, name: str) -> list[str]:
        """The columns meant by a name: exactly, else in any case and spacing, else without unit.

        Their other names count only where no column's own name fits.
        """
        own = [(column, [column]) for column in self.names]
        others = [(column, self.aliases[column]) for column in self.names if column in self.aliases]
        for known in (own, others):
            for form in (str, folded, lambda text: folded(without_unit(text))):
                wanted = name if form is str else folded(name)
                if found := [column for column, names in known if wanted in map(form, names)]:
                    return found
        return []

    def find(self, name: str) -> str:
        found = self.matches(name)
        if not found:
            hint = column_hint(name, [self])
            raise InputError(f"{self.source} has no column {name!r}; {hint}")
        if len(found) > 1:
            raise InputError(
                f"{self.source}: the column {name!r} appears {len(found)} times; "
                f"name one of {', '.join(map(repr, found))}"
            )
        return found[0]

    def table_of(self, name: str) -> Sheet:
        """The rows and columns that go with this column, where the file holds several tables."""
        column, frame = self.find(name), self.frame
        if self.is_stacked:
            frame = frame[np.not_equal(frame[column].to_numpy(object), None)]  # type: ignore[call-overload]
            frame = frame.loc[:, frame.notna().any().to_numpy()]
        for own in (twins for twins in self.twins if column in twins):
            frame = frame.drop(columns=self._rivals(column, own), errors="ignore")
            # Beside a finer series, a coarser one fills only every so many rows.
            filled = np.flatnonzero(~frame[column].isin(BLANKS))
            if 1 < len(filled) < len(frame):
                stride = int(np.gcd.reduce(np.diff(filled)))
                if 2 * stride * len(filled) > filled[-1] - filled[0]:
                    frame = frame.iloc[filled[0] : filled[-1] + 1 : stride]
                    self.note(f"{column!r} has values in {len(filled):,} rows only")
        return replace(self, frame=frame)

    def _rivals(self, column: str, own: list[str]) -> list[str]:
        """Of each set of twins, such as columns of units, all but the one that goes with it."""
        rivals, later = [], self.names[self.names.index(column) :]
        for twins in self.twins:
            following = next((name for name in twins if name in later), twins[-1])
            kept = twins[own.index(column)] if len(twins) == len(own) else following
            rivals += [name for name in twins if name != kept]
        return rivals


def column_hint(name: str, sheets: Sequence[Sheet]) -> str:
    """What may help where no sheet has this column."""
    nearest = suggest(name, [column for sheet in sheets for column in sheet.names])
    hints = [nearest]
    if not name.isascii():
        hints.append("if the file has another code page, name it: --encoding, such as cp1250")
    above = (line for sheet in sheets for line in sheet.preamble if isinstance(line, Line))
    if any(name in line.cells for line in above):
        hints.append("it stands above this table, so save its own table as a separate file")
    return "; ".join(hints)


def legend_in(lines: Iterable[str]) -> dict[str, str]:
    """From lines such as "P: PV system power (W)"."""
    pairs = (re.split(r"\s*[:=]\s*", line[:500].lstrip("# "), maxsplit=1) for line in lines)
    return {pair[0]: pair[1] for pair in pairs if len(pair) == 2}


def check_size(source: object, rows: int, columns: int) -> None:
    check_limit(f"{source}: rows", rows, MAX_ROWS)
    check_limit(f"{source}: cells", rows * columns, MAX_CELLS)


def frame_sheet(frame: pd.DataFrame, source: str = "series") -> Sheet:
    check_size(source, *frame.shape)
    if isinstance(frame.index, pd.DatetimeIndex) and "time" not in frame.columns:
        frame = frame.rename_axis("time").reset_index()
    if frame.empty:
        raise InputError(f"{source}: there are no rows of data")
    frame = frame.reset_index(drop=True).rename(columns=lambda name: str(name).strip())
    return told_apart(Sheet(source, frame))


def told_apart(sheet: Sheet, groups: Sequence[Sequence[str]] = ()) -> Sheet:
    """Columns of one name get a word from a row of `groups` before it, or else "#1", "#2"."""
    names, aliases, twins = list(sheet.frame.columns), dict(sheet.aliases), []
    places = defaultdict(list)
    for place, name in enumerate(names):
        places[name].append(place)
    for name, found in places.items():
        if name and len(found) > 1:
            choices = ([row[place] for place in found] for row in groups)
            numbers = [f"#{number + 1}" for number in range(len(found))]
            words = next((w for w in choices if len(set(w) - {""}) == len(found)), numbers)
            for place, word in zip(found, words, strict=True):
                names[place] = f"{word} {name}"
                aliases[names[place]] = [name, word, *aliases.get(name, [])]
            twins.append([names[place] for place in found])
    if not twins:
        return sheet
    return replace(sheet, frame=sheet.frame.set_axis(names, axis=1), aliases=aliases, twins=twins)


def stacked(source: str, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One below the other, with None where a frame lacks a column."""
    names = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    ends = np.cumsum([len(frame) for frame in frames])
    check_size(source, ends[-1], len(names))
    cells = np.full((ends[-1], len(names)), None, object)
    place = {name: index for index, name in enumerate(names)}
    for frame, end in zip(frames, ends, strict=True):
        columns = [place[name] for name in frame.columns]
        cells[end - len(frame) : end, columns] = frame.to_numpy(object)
    return pd.DataFrame(cells, columns=names, dtype=object)
