"""The plant's table, as devices read it."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from memg_env.data.issue import Issue, issued_until
from memg_env.data.table import SeriesTable
from memg_env.parameters.field_types import GrossPrice
from memg_env.parameters.lookup_tables import Curve, TimeOfUse
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

NOT_YET_ISSUED = (
    "is read to the end of each day, which is not yet `issued` when the day begins; "
    "let the series begin when the market's day does, on a clock that never changes"
)


class Series(NamedTuple):
    values: Floats  # one for each row of the table
    published: bool  # known a day ahead


class Sources:
    """Columns and clocks. It records which columns are read, and whether as published."""

    def __init__(
        self,
        table: SeriesTable,
        day_rows: NDArray[np.intp],
        is_training_day: NDArray[np.bool_],
        published: Sequence[str] | None,
        issues: Mapping[str, Issue],
    ) -> None:
        for name in issues:
            if not table.has(name):
                raise InputError(f"issued.{name}: no column {name!r}; {suggest(name, table.names)}")
        self._issues = {table.header(name): issue for name, issue in issues.items()}
        for name in published or ():
            if not table.has(name):
                raise InputError(f"published: no column {name!r}; {suggest(name, table.names)}")
        self.day_rows = day_rows  # [day, step]
        self.step_minutes = 24 * 60 // day_rows.shape[1]
        self.training_rows = np.ravel(
            day_rows[is_training_day] if is_training_day.any() else day_rows
        )
        first = table.wall_clock[day_rows[0, 0]]
        self.day_start_minute = 60 * first.hour + first.minute
        self.wall_clock = table.wall_clock
        self.steady_clock = table.steady_clock
        self.table = table
        self.measured: dict[str, float] = {}  # the unpublished columns read so far: their minima
        self.read_as_published: set[str] = set()
        self._published = None if published is None else set(map(table.header, published))
        self._replaced: Mapping[str, Floats] = {}
        self._rows: NDArray[np.intp] | slice = slice(None)  # where each row's values are read

    @property
    def has_held_out_days(self) -> bool:
        return len(self.training_rows) < self.day_rows.size

    @property
    def is_as_given(self) -> bool:
        """Whether it reads the table's own values, in all rows."""
        return isinstance(self._rows, slice) and not self._replaced

    def with_columns(self, columns: Mapping[str, Floats]) -> Self:
        """A copy that reads these values in place of measured columns."""
        other = copy(self)
        other._replaced = columns
        return other

    def without_held_out_days(self) -> Self:
        """A copy in which each held-out day repeats the last training day before it, or the first.

        Whatever devices derive from it tells nothing of the held-out days.
        """
        training = self.training_rows.reshape(-1, self.day_rows.shape[1])
        latest = np.searchsorted(training[:, 0], self.day_rows[:, 0], "right") - 1
        other = copy(self)
        other._rows = np.arange(len(self.wall_clock))
        other._rows[self.day_rows] = training[latest.clip(min=0)]
        return other

    def first_row_only(self) -> Self:
        """A copy in which every column keeps the value of the first step."""
        other = copy(self)
        other._rows = np.full(len(self.wall_clock), self.day_rows[0, 0])
        return other

    @property
    def clocks_change(self) -> bool:
        """Whether the wall clock is put forward or back within the series."""
        return (self.wall_clock - self.steady_clock).nunique() > 1

    def reaches(self, minute: int) -> NDArray[np.bool_]:
        """For each row, whether the wall clock reaches this minute of the day as the step ends.

        That is once a day: a time that the clocks skip is reached as they jump, and one that they
        repeat only the first time.
        """
        starts = self.wall_clock.to_numpy("datetime64[s]").astype(np.int64)
        ends = self.steady_clock.to_numpy("datetime64[s]").astype(np.int64)
        ends += 60 * self.step_minutes
        ends = np.maximum.accumulate(ends + self.table.utc_offsets(ends))
        starts[1:] = np.maximum(starts[1:], ends[:-1])
        return (ends // 60 - minute) // 1440 > (starts // 60 - minute) // 1440

    def issue_of(self, column: str) -> Issue | None:
        return self._issues.get(self.table.header(column))

    def is_issued_for_whole_days(self, value: object) -> bool:
        """Whether a published field's values for each day are issued by the time that it begins."""
        if isinstance(value, GrossPrice):
            return all(self.is_issued_for_whole_days(part) for _, _, part in value.parts)
        column = value.series if isinstance(value, Curve) else value
        if not isinstance(column, str) or (issue := self.issue_of(column)) is None:
            return True
        until = issued_until(self.wall_clock.to_numpy()[self.day_rows], issue)
        return bool((until[:, 0] == self.day_rows.shape[1]).all())

    def is_published(self, column: str) -> bool:
        """Whether the plant lists it so, in any spelling."""
        return self.table.header(column) in (self._published or ())

    def measured_as(self, column: str) -> list[str]:
        """The spellings in which devices have read this column as measured."""
        header = self.table.header(column)
        return [name for name in self.measured if self.table.header(name) == header]

    def read(
        self,
        value: float | str | TimeOfUse | Curve | GrossPrice,
        *,
        minimum: float = -np.inf,
        published_by_default: bool = False,
        is_limit: bool = False,
    ) -> Series:
        """A field's value in each row.

        A time-of-use table that changes within a step gives its mean, or as a limit its lowest.
        `published_by_default` holds for a column if the plant has no `published` list.
        """
        if isinstance(value, TimeOfUse):
            parts = value.within_steps(self.table.wall_clock, self.step_minutes)
            lowest = parts.min(axis=0)
            return Series(lowest if is_limit else lowest + (parts - lowest).mean(axis=0), True)
        if isinstance(value, GrossPrice):
            total, published = np.zeros(len(self.wall_clock)), True
            for _, factor, field in value.parts:
                part = self.read(field, published_by_default=published_by_default)
                total, published = total + factor * part.values, published and part.published
            return Series(total, published)
        if isinstance(value, Curve):
            argument = self.read(value.series)
            return Series(value.values_at(argument.values), argument.published)
        if isinstance(value, str):
            published = (
                published_by_default if self._published is None else self.is_published(value)
            )
            values = self.table.column(value, minimum)
            if published:
                self.read_as_published.add(value)
            else:
                self.measured[value] = max(minimum, self.measured.get(value, minimum))
            return Series(self._replaced.get(value, values)[self._rows], published)
        return Series(np.full(len(self.table.wall_clock), float(value)), True)
