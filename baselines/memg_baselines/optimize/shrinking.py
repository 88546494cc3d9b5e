"""An LP that loses rows and columns between its solves, as the steps of a day go by."""

import highspy
import numpy as np
from numpy.typing import NDArray

from memg_baselines.optimize.highs import Highs, as_floats
from memg_baselines.optimize.matrix import Numbers, Pattern
from memg_env.utils.array_types import Floats

Mask = NDArray[np.bool_]
Indices = NDArray[np.int32]

OPTIONS = {
    "dual_feasibility_tolerance": 1e-10,  # below the nudges of `ties.py`
    "dual_simplex_cost_perturbation_multiplier": 0.0,  # it would drown them
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights take longer than a re-solve
    "simplex_scale_strategy": 0,  # `Scaling` has done that
}


class ShrinkingLP(Highs):
    """It takes the numbers of the whole matrix, and HiGHS holds only the part that is kept."""

    def __init__(self, matrix: Pattern, sizes: Floats, typical_cost: float) -> None:
        super().__init__(matrix, np.inf, sizes, typical_cost, **OPTIONS)
        self._row_lengths = np.diff(matrix.row_start)
        self._column_count = len(sizes)
        self._starts: dict[tuple[bytes, bytes], highspy.HighsBasis] = {}  # by rows and columns

    def keep(self, rows: Mask, columns: Mask, links: Indices) -> None:
        """The `rows` may use no other columns; those are 0 in a result.

        A column that was dropped comes back only in a cold solve. The `links` are the kept columns
        that dropped rows use too. They must be fixed from now on.
        """
        self._kept_rows, self._kept_columns, self._links = rows, columns, links
        self._is_in_shape = False

    def start_here(self) -> None:
        """Each cold solve of the same rows and columns will start from the last solve's basis."""
        self._starts[self._rows.tobytes(), self._columns.tobytes()] = self._highs.getBasis()

    def _load(self, numbers: Numbers, integer: Mask) -> None:
        # For each row and column of HiGHS, that of the matrix.
        rows = self._rows = _indices(self._kept_rows)
        columns = self._columns = _indices(self._kept_columns)
        pattern, entries = self._cut(rows, numbers)
        by_column, by_row = (at[columns] for at in numbers[:3]), (at[rows] for at in numbers[3:5])
        part = Numbers._make([*by_column, *by_row, entries, numbers.offset])
        self._pass_model(pattern, part, integer[columns])
        if basis := self._starts.get((rows.tobytes(), columns.tobytes())):
            self._highs.setBasis(basis)
        self._is_in_shape = True

    def _update(self, old: Numbers, new: Numbers) -> None:
        highs, matrix = self._highs, self._matrix
        cost = new.cost
        if not self._is_in_shape:
            cost = self._with_priced_links(new)
            self._reshape(old)
        rows, columns = self._rows, self._columns
        if len(at := _indices((old.cost != cost)[columns])):
            highs.changeColsCost(len(at), at, cost[columns[at]])
        moved = (old.column_lower != new.column_lower) | (old.column_upper != new.column_upper)
        own = columns[at := _indices(moved[columns])]
        highs.changeColsBounds(len(at), at, new.column_lower[own], new.column_upper[own])
        moved = (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
        own = rows[at := _indices(moved[rows])]
        for change in _listed(at, new.row_lower[own], new.row_upper[own]):
            highs.changeRowBounds(*change)
        if len(entries := _indices(old.entries != new.entries)):
            entries = entries[self._kept_rows[matrix.entry_row[entries]]]
            place = np.empty(len(self._kept_rows), np.int32)
            place[rows] = np.arange(len(rows))
            column = columns.searchsorted(matrix.entry_column[entries])
            for change in _listed(place[matrix.entry_row[entries]], column, new.entries[entries]):
                highs.changeCoeff(*change)

    def _with_priced_links(self, numbers: Numbers) -> Floats:
        """The costs, with each link at what it was worth to the kept rows in the last solve.

        That adds only a constant, but the last duals stay feasible, which halves the pivots.
        """
        matrix, duals = self._matrix, np.zeros(len(self._kept_rows))
        duals[self._rows] = as_floats(self._highs.getSolution().row_dual)
        terms = (duals * self._kept_rows)[matrix.entry_row] * numbers.entries
        cost = numbers.cost.copy()
        cost[self._links] = np.bincount(matrix.entry_column, terms, len(cost))[self._links]
        return cost

    def _reshape(self, numbers: Numbers) -> None:
        """HiGHS keeps what is left of its basis, and completes that."""
        highs, is_new = self._highs, self._kept_rows.copy()
        is_new[self._rows] = False
        stays = self._kept_rows[self._rows]
        highs.deleteRows(len(gone := _indices(~stays)), gone)
        self._rows = self._rows[stays]
        stays = self._kept_columns[self._columns]
        highs.deleteCols(len(gone := _indices(~stays)), gone)
        self._columns = self._columns[stays]
        if len(rows := _indices(is_new)):
            pattern, entries = self._cut(rows, numbers)
            bounds = numbers.row_lower[rows], numbers.row_upper[rows]
            highs.addRows(
                len(rows), *bounds, len(entries), pattern.row_start, pattern.entry_column, entries
            )
            self._rows = np.concatenate([self._rows, rows])
        self._is_in_shape = True

    def _cut(self, rows: Indices, numbers: Numbers) -> tuple[Pattern, Floats]:
        """These rows, with their columns numbered as in HiGHS."""
        lengths = self._row_lengths[rows]
        starts = np.concatenate([[0], lengths.cumsum()], dtype=np.int32)
        entries = np.arange(starts[-1]) + (self._matrix.row_start[rows] - starts[:-1]).repeat(
            lengths
        )
        columns = self._columns.searchsorted(self._matrix.entry_column[entries])
        return Pattern(starts, columns.astype(np.int32)), numbers.entries[entries]

    def _solution(self) -> Floats:
        values = np.zeros(self._column_count)
        values[self._columns] = super()._solution()
        return values


def _indices(mask: Mask) -> Indices:
    return mask.nonzero()[0].astype(np.int32)


def _listed(*arrays: NDArray[np.generic]) -> "zip[tuple[float, ...]]":
    """HiGHS takes Python's numbers faster than numpy's."""
    return zip(*(each.tolist() for each in arrays), strict=True)
