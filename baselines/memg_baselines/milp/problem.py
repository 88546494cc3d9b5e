"""A mixed-integer linear problem as sparse arrays, and the ways to derive one from another."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_env.utils.array_types import Floats

Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]


class Pattern:
    """Where a matrix's entries stand, in compressed sparse row (CSR) form."""

    def __init__(self, row_lengths: ArrayLike, entry_column: ArrayLike) -> None:
        self.row_lengths = np.asarray(row_lengths, np.int32)
        self.row_start = np.append(0, self.row_lengths.cumsum()).astype(np.int32)
        self.entry_row = np.arange(len(self.row_lengths)).repeat(self.row_lengths)
        self.entry_column = np.asarray(entry_column, np.int32)

    def entries_of(self, rows: Indices) -> Indices:
        """The entries of these rows, row by row."""
        lengths = self.row_lengths[rows]
        skipped = self.row_start[rows] - (lengths.cumsum() - lengths)
        entries: Indices = np.arange(lengths.sum()) + skipped.repeat(lengths)
        return entries


class Numbers(NamedTuple):
    """All that may differ between two problems of one pattern."""

    cost: Floats
    column_lower: Floats
    column_upper: Floats
    row_lower: Floats
    row_upper: Floats
    entries: Floats
    offset: float = 0.0  # the objective's constant

    def select(self, rows: Indices, columns: Indices | slice, entries: Indices) -> "Numbers":
        return Numbers(
            self.cost[columns],
            self.column_lower[columns],
            self.column_upper[columns],
            self.row_lower[rows],
            self.row_upper[rows],
            self.entries[entries],
            self.offset,
        )


class Tile(NamedTuple):
    """One copy of a problem within a larger one; see `LinearProblem.tiled`."""

    numbers: Numbers
    column_of: Indices  # for each of the copy's columns, that of the larger problem
    weight: float = 1.0  # of its costs
    rows: Indices | None = None  # those that it contributes; None is all
    columns: Indices | None = None  # those whose costs and bounds it contributes; None is all


@dataclass(frozen=True)
class LinearProblem:
    """min cost·x + offset  with  row_lower ≤ A x ≤ row_upper,  column_lower ≤ x ≤ column_upper.

    Problems that are derived from each other share their arrays, so none is changed in place.
    """

    pattern: Pattern
    numbers: Numbers
    integer: Mask  # which columns are whole numbers
    # The columns' magnitudes, and the cost of a typical column at its magnitude. `Scaling` infers
    # what is None or NaN.
    sizes: Floats | None = None
    typical_cost: float | None = None
    columns: Mapping[str, Indices] = field(default_factory=dict)  # named groups, of any shape
    switch_rows: Mask | None = None  # the big-M rows, which `relaxed` leaves out

    @property
    def width(self) -> int:
        return len(self.integer)

    @property
    def height(self) -> int:
        return len(self.numbers.row_lower)

    def with_numbers(self, **changes: Any) -> Self:
        """With other values for some fields of `Numbers`."""
        return replace(self, numbers=self.numbers._replace(**changes))

    def bounded(
        self,
        columns: Indices | Mask,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> Self:
        """With other bounds on these columns. None keeps a bound."""
        changes = {}
        for name, bounds in (("column_lower", lower), ("column_upper", upper)):
            if bounds is not None:
                changes[name] = getattr(self.numbers, name).copy()
                changes[name][columns] = bounds
        return self.with_numbers(**changes)

    def fixed(self, columns: Indices | Mask, values: ArrayLike) -> Self:
        """With these columns held at `values`."""
        return self.bounded(columns, values, values)

    def relaxed(self) -> Self:
        """The LP relaxation without the `switch_rows`: both sides of a switch may run at once."""
        problem = self
        if self.switch_rows is not None:
            problem = self.subproblem(np.flatnonzero(~self.switch_rows))
        return replace(problem, integer=np.zeros_like(self.integer), switch_rows=None)

    def subproblem(self, rows: Indices, columns: Indices | None = None) -> Self:
        """These rows alone.

        If `columns` are given, in rising order, then the others count as 0, and the result has
        neither an offset nor named columns.
        """
        pattern = self.pattern
        entries = pattern.entries_of(rows)
        used = pattern.entry_column[entries]
        switch_rows = None if self.switch_rows is None else self.switch_rows[rows]
        if columns is None:
            return replace(
                self,
                pattern=Pattern(pattern.row_lengths[rows], used),
                numbers=self.numbers.select(rows, slice(None), entries),
                switch_rows=switch_rows,
            )
        is_kept = np.isin(used, columns)
        own_row = np.arange(len(rows)).repeat(pattern.row_lengths[rows])
        row_lengths = np.bincount(own_row[is_kept], minlength=len(rows))
        return type(self)(
            Pattern(row_lengths, columns.searchsorted(used[is_kept])),
            self.numbers.select(rows, columns, entries[is_kept])._replace(offset=0.0),
            self.integer[columns],
            None if self.sizes is None else self.sizes[columns],
            self.typical_cost,
            switch_rows=switch_rows,
        )

    def tiled(self, tiles: Iterable[Tile]) -> Self:
        """Copies of this problem in one, each with its own numbers and rows.

        Copies are coupled by the columns that they share. Such a column has the sum of their
        weighted costs, and the bounds of the first. The result has no named columns.
        """
        rows, columns, positions, entry_columns, parts = [], [], [], [], []
        for tile in tiles:
            rows.append(np.arange(self.height) if tile.rows is None else tile.rows)
            columns.append(np.arange(self.width) if tile.columns is None else tile.columns)
            entries = self.pattern.entries_of(rows[-1])
            positions.append(tile.column_of[columns[-1]])
            entry_columns.append(tile.column_of[self.pattern.entry_column[entries]])
            part = tile.numbers.select(rows[-1], columns[-1], entries)
            parts.append(
                part._replace(cost=tile.weight * part.cost, offset=tile.weight * part.offset)
            )
        joined = Numbers._make(map(np.hstack, zip(*parts, strict=True)))
        row, position = np.concatenate(rows), np.concatenate(positions)
        first = np.unique(position, return_index=True)[1]
        column = np.concatenate(columns)[first]
        numbers = joined._replace(
            cost=np.bincount(position, joined.cost).astype(float),
            column_lower=joined.column_lower[first],
            column_upper=joined.column_upper[first],
            offset=float(np.sum(joined.offset)),
        )
        return type(self)(
            Pattern(self.pattern.row_lengths[row], np.concatenate(entry_columns)),
            numbers,
            self.integer[column],
            None if self.sizes is None else self.sizes[column],
            self.typical_cost,
            switch_rows=None if self.switch_rows is None else self.switch_rows[row],
        )

    def with_columns(self, cost: Floats) -> Self:
        """With further continuous columns, from 0 up, at these costs."""
        old, count = self.numbers, len(cost)
        numbers = old._replace(
            cost=np.append(old.cost, cost),
            column_lower=np.append(old.column_lower, np.zeros(count)),
            column_upper=np.append(old.column_upper, np.full(count, np.inf)),
        )
        integer = np.append(self.integer, np.zeros(count, bool))
        sizes = None if self.sizes is None else np.append(self.sizes, np.full(count, np.nan))
        return replace(self, numbers=numbers, integer=integer, sizes=sizes)

    def with_rows(self, columns: Indices, entries: ArrayLike, upper: float) -> Self:
        """With further rows Σ entries · x[columns] ≤ upper. `columns` is [row, entry]."""
        old, (count, length) = self.numbers, columns.shape
        numbers = old._replace(
            row_lower=np.append(old.row_lower, np.full(count, -np.inf)),
            row_upper=np.append(old.row_upper, np.full(count, upper)),
            entries=np.append(old.entries, np.broadcast_to(entries, columns.shape)),
        )
        pattern = Pattern(
            np.append(self.pattern.row_lengths, np.full(count, length)),
            np.append(self.pattern.entry_column, columns),
        )
        switch_rows = self.switch_rows
        if switch_rows is not None:
            switch_rows = np.append(switch_rows, np.zeros(count, bool))
        return replace(self, pattern=pattern, numbers=numbers, switch_rows=switch_rows)

    def reduced_costs(self, duals: Floats) -> Floats:
        """cost − Aᵀ · duals"""
        terms = duals[self.pattern.entry_row] * self.numbers.entries
        return self.numbers.cost - np.bincount(self.pattern.entry_column, terms, self.width)


@dataclass(frozen=True)
class Result:
    """A solution of a `LinearProblem`. `result[name]` has the values of a group of its columns."""

    values: Floats
    cost: float
    bound: float
    status: str  # "optimal" or "time_limit"
    columns: Mapping[str, Indices]

    def __getitem__(self, name: str) -> Floats:
        return self.values[self.columns[name]]
