"""A plant's table of series, checked, with errors that point at the row."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.importer.table.sheet import Sheet, frame_sheet
from memg_env.importer.time.file_zone import with_file_zone
from memg_env.importer.time.stamps import Seconds, Stamps, read_stamps
from memg_env.importer.time.timeline import (
    Timeline,
    as_times,
    build_timeline,
    find_zone,
    refuse_duplicates,
    step_of,
    wall_clock,
)
from memg_env.importer.time.zone_names import offset_seconds
from memg_env.importer.values.numbers import convert, read_numbers
from memg_env.importer.values.stated import stated_units
from memg_env.importer.values.units import header_unit
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

# The bundled plants' series, whose layout is known and need not be searched for.


FOLDER = Path(__file__).parents[1] / "bundled"
TO_THE_MINUTE = len("2024-06-18T13:00")


def is_bundled(path: Path) -> bool:
    return path.parent == FOLDER and path.suffix == ".csv" and path.with_suffix(".toml").is_file()


def read_bundled(path: Path) -> tuple[Sheet, Stamps]:
    """What `read_sheet` and `read_stamps` would find, in a tenth of their time."""
    frame = pd.read_csv(path)  # few digits, so it rounds as `float` does; a test checks that
    texts = frame["time"].tolist()
    written = np.array([text[:TO_THE_MINUTE] for text in texts], "M8[s]").astype(np.int64)
    marks = [text[TO_THE_MINUTE:] for text in texts]
    seconds = {mark: offset_seconds(mark) for mark in set(marks) if mark}
    offsets = np.array([seconds[mark] for mark in marks], np.int64) if seconds else None
    sheet = Sheet(str(path), frame, lines=np.arange(len(frame)) + 2)
    return sheet, Stamps(written, offsets, columns=("time",))


LARGEST = 1e12


def read_series(series: Path | pd.DataFrame) -> tuple[Sheet, Stamps]:
    """A plant's table, and its stamps."""
    if isinstance(series, pd.DataFrame):
        sheet = frame_sheet(series)
    elif is_bundled(series):
        return read_bundled(series)
    else:
        from memg_env.importer.table.read import read_sheet  # it loads a reader for every format

        sheet = read_sheet(series)
    return sheet, _stamps_of(sheet)


def step_minutes_of(stamps: Stamps) -> int:
    """The table's step. It is 60 for one that divides no hour, whose rows are then refused."""
    step_s = step_of(stamps)
    return 60 if step_s % 60 or 3600 % step_s else step_s // 60


def _stamps_of(sheet: Sheet) -> Stamps:
    if (stamps := read_stamps(sheet)) is None:
        raise InputError(
            f"{sheet.source}: no column holds dates; add one called 'time', "
            "or use memg import --start"
        )
    return stamps


class SeriesTable:
    """Interval starts, and named columns that are read when first used.

    Steps are counted on `steady_clock`, and tariffs follow `wall_clock`.
    """

    def __init__(
        self, sheet: Sheet, timezone: str | None = None, stamps: Stamps | None = None
    ) -> None:
        stamps = with_file_zone(sheet, stamps or _stamps_of(sheet), timezone)
        timeline = build_timeline(sheet, stamps, timezone, side=None)
        has_zone = timezone is not None or stamps.offsets is not None
        refuse_duplicates(timeline, has_zone)
        self.has_zone = has_zone or stamps.zone is not None
        self.notes, self._timezone = sheet.notes, timezone
        timeline = self._completed(timeline, self.has_zone)
        self.source, self.names, self.locate = sheet.source, sheet.names, timeline.sheet.locate
        self.steady_clock, self.wall_clock = as_times(timeline.steady), as_times(timeline.wall)
        self._sheet, self._step_hours = timeline.sheet, timeline.step_s / 3600
        self._columns: dict[str, Floats] = {}

    def utc_offsets(self, steady: Seconds) -> Seconds:
        """By how much the wall clock is ahead at these times of the steady clock."""
        if self._timezone:
            return wall_clock(steady, find_zone(self._timezone)) - steady
        rows = self.steady_clock.searchsorted(as_times(steady), "right").clip(min=1) - 1
        return (self.wall_clock - self.steady_clock).to_numpy("m8[s]").astype(np.int64)[rows]

    def has(self, name: str) -> bool:
        return bool(self._sheet.matches(name))

    def header(self, name: str) -> str:
        """In full, with any unit."""
        return self._sheet.find(name)

    def unit_elsewhere(self, name: str) -> str | None:
        """A unit that would change its values, and that the file states outside its header."""
        column, aside = self.header(name), replace(self._sheet, notes=[])
        try:
            stated = stated_units(aside, column, name, np.ones(len(aside.frame), bool))
        except InputError:
            return None
        units = stated.units if stated and not header_unit(column) else []
        hours = self._step_hours
        return next((u.name for u in units if u.scale != (hours if u.is_amount else 1)), None)

    def column(self, name: str, minimum: float = -np.inf) -> Floats:
        sheet, column = self._sheet, self._sheet.find(name)
        if column not in self._columns:
            self._columns[column] = self._read(column)
        values = self._columns[column]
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
                    f"column {name!r}: {str(sheet.frame[column].iloc[row])!r} {reason}"
                )
        return values

    def as_written(self, name: str) -> Floats:
        """In the file's own unit, and with its gaps."""
        return read_numbers(self._sheet, self._sheet.find(name))

    def _completed(self, timeline: Timeline, has_zone: bool) -> Timeline:
        return timeline

    def _read(self, column: str) -> Floats:
        values = read_numbers(self._sheet, column)
        if unit := header_unit(column):
            return convert(self._sheet, column, values, unit, self._step_hours)
        return values
