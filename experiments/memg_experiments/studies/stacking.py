"""Copies of one linear model side by side, as arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_baselines.optimize.matrix import Matrix, Numbers, Pattern
from memg_env.utils.array_types import Floats


@dataclass(frozen=True)
class Stack:
    pattern: Pattern
    numbers: Numbers
    integer: NDArray[np.bool_]

    @classmethod
    def of(
        cls, matrix: Matrix, copies: Sequence[Numbers], weights: Floats, column_of: NDArray[np.intp]
    ) -> Self:
        """`column_of` is [copy, the matrix's column]. Columns that coincide add their costs."""
        each = Numbers(*map(np.array, zip(*copies, strict=True)))
        first = np.unique(column_of, return_index=True)[1]
        weighted_costs = weights[:, None] * each.cost
        numbers = Numbers(
            cost=np.bincount(column_of.ravel(), weighted_costs.ravel()).astype(float),
            column_lower=each.column_lower.ravel()[first],
            column_upper=each.column_upper.ravel()[first],
            row_lower=each.row_lower.ravel(),
            row_upper=each.row_upper.ravel(),
            entries=each.entries.ravel(),
            offset=weights @ each.offset,
        )
        lengths = np.tile(np.diff(matrix.row_start), len(copies))
        pattern = _pattern(lengths, column_of[:, matrix.entry_column].ravel())
        return cls(pattern, numbers, np.tile(matrix.integer, len(copies))[first])

    @property
    def width(self) -> int:
        return len(self.integer)

    def with_columns(self, cost: Floats) -> Self:
        """Further variables that are not negative."""
        old, zeros = self.numbers, np.zeros(len(cost))
        numbers = old._replace(
            cost=np.append(old.cost, cost),
            column_lower=np.append(old.column_lower, zeros),
            column_upper=np.append(old.column_upper, zeros + np.inf),
        )
        return type(self)(self.pattern, numbers, np.append(self.integer, zeros > 0))

    def with_rows(self, columns: NDArray[np.intp], entries: ArrayLike, most: float) -> Self:
        """Further rows whose sum is at most `most`; `columns` is [row, entry]."""
        old, (rows, length) = self.numbers, columns.shape
        numbers = old._replace(
            row_lower=np.append(old.row_lower, np.full(rows, -np.inf)),
            row_upper=np.append(old.row_upper, np.full(rows, most)),
            entries=np.append(old.entries, np.broadcast_to(entries, columns.shape)),
        )
        lengths = np.append(np.diff(self.pattern.row_start), np.full(rows, length))
        pattern = _pattern(lengths, np.append(self.pattern.entry_column, columns))
        return type(self)(pattern, numbers, self.integer)


def _pattern(row_lengths: np.ndarray, columns: np.ndarray) -> Pattern:
    return Pattern(np.append(0, row_lengths.cumsum()).astype(np.int32), columns.astype(np.int32))
