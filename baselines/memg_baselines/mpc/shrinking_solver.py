"""Warm starts for an LP that loses rows and columns between solves, as a day's steps go by."""

import highspy
import numpy as np
from numpy.typing import NDArray

from memg_baselines.milp.highs import HighsSolver, as_floats
from memg_baselines.milp.problem import Indices, Mask, Numbers, Pattern
from memg_env.utils.array_types import Floats

OPTIONS = {
    "dual_feasibility_tolerance": 1e-10,  # below the tie-breaking costs
    "dual_simplex_cost_perturbation_multiplier": 0.0,  # it would drown them
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact weights take longer than a re-solve
    "simplex_scale_strategy": 0,  # `Scaling` has done that
}


class ShrinkingSolver(HighsSolver):
    """It takes the whole LP, and HiGHS holds only the part that is kept."""

    def __init__(self) -> None:
        super().__init__(**OPTIONS)
        self._bases: dict[tuple[bytes, bytes], highspy.HighsBasis] = {}  # by rows and columns

    def keep(self, rows: Mask, columns: Mask, links: Indices) -> None:
        """The `rows` may use no other columns; those are 0 in a result.

        A column that was dropped comes back only in a cold solve. The `links` are the kept columns
        that dropped rows use too. They must be fixed from now on.
        """
        self._kept_rows, self._kept_columns, self._links = rows, columns, links
        self._is_in_shape = False

    def remember_basis(self) -> None:
        """Each cold solve of the same rows and columns will start from the last solve's basis."""
        self._bases[self._rows.tobytes(), self._columns.tobytes()] = self._highs.getBasis()

    def _load(self, pattern: Pattern, numbers: Numbers, integer: Mask) -> None:
        # For each row and column of HiGHS, that of the whole LP.
        rows = self._rows = _indices(self._kept_rows)
        columns = self._columns = _indices(self._kept_columns)
        part, entries = self._cut(pattern, rows)
        super()._load(part, numbers.select(rows, columns, entries), integer[columns])
        if basis := self._bases.get((rows.tobytes(), columns.tobytes())):
            self._highs.setBasis(basis)
        self._is_in_shape = True

    def _update(self, pattern: Pattern, old: Numbers, new: Numbers) -> None:
        highs = self._highs
        cost = new.cost
        if not self._is_in_shape:
            cost = self._with_priced_links(pattern, new)
            self._reshape(pattern, old)
        rows, columns = self._rows, self._columns

        at = _indices((old.cost != cost)[columns])
        if len(at):
            highs.changeColsCost(len(at), at, cost[columns[at]])

        moved = (old.column_lower != new.column_lower) | (old.column_upper != new.column_upper)
        at = _indices(moved[columns])
        own = columns[at]
        highs.changeColsBounds(len(at), at, new.column_lower[own], new.column_upper[own])

        moved = (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
        at = _indices(moved[rows])
        for change in _listed(at, new.row_lower[rows[at]], new.row_upper[rows[at]]):
            highs.changeRowBounds(*change)

        entries = _indices(old.entries != new.entries)
        if len(entries):
            entries = entries[self._kept_rows[pattern.entry_row[entries]]]
            place = np.empty(len(self._kept_rows), np.int32)
            place[rows] = np.arange(len(rows))
            column = columns.searchsorted(pattern.entry_column[entries])
            for change in _listed(place[pattern.entry_row[entries]], column, new.entries[entries]):
                highs.changeCoeff(*change)

    def _with_priced_links(self, pattern: Pattern, numbers: Numbers) -> Floats:
        """The costs, with each link at what it was worth to the kept rows in the last solve.

        That adds only a constant, but the last duals stay feasible, which halves the pivots.
        """
        duals = np.zeros(len(self._kept_rows))
        duals[self._rows] = as_floats(self._highs.getSolution().row_dual)
        terms = (duals * self._kept_rows)[pattern.entry_row] * numbers.entries
        cost = numbers.cost.copy()
        cost[self._links] = np.bincount(pattern.entry_column, terms, len(cost))[self._links]
        return cost

    def _reshape(self, pattern: Pattern, numbers: Numbers) -> None:
        """HiGHS keeps what is left of its basis, and completes that."""
        highs = self._highs
        is_new = self._kept_rows.copy()
        is_new[self._rows] = False

        stays = self._kept_rows[self._rows]
        gone = _indices(~stays)
        highs.deleteRows(len(gone), gone)
        self._rows = self._rows[stays]

        stays = self._kept_columns[self._columns]
        gone = _indices(~stays)
        highs.deleteCols(len(gone), gone)
        self._columns = self._columns[stays]

        rows = _indices(is_new)
        if len(rows):
            part, entries = self._cut(pattern, rows)
            bounds = numbers.row_lower[rows], numbers.row_upper[rows]
            matrix = part.row_start, part.entry_column, numbers.entries[entries]
            highs.addRows(len(rows), *bounds, len(entries), *matrix)
            self._rows = np.concatenate([self._rows, rows])
        self._is_in_shape = True

    def _cut(self, pattern: Pattern, rows: Indices) -> tuple[Pattern, Indices]:
        """These rows, with their columns numbered as in HiGHS; and their entries in the whole."""
        entries = pattern.entries_of(rows)
        columns = self._columns.searchsorted(pattern.entry_column[entries])
        return Pattern(pattern.row_lengths[rows], columns), entries

    def _solution(self) -> Floats:
        values = np.zeros(len(self._kept_columns))
        values[self._columns] = super()._solution()
        return values


def _indices(mask: Mask) -> NDArray[np.int32]:
    return mask.nonzero()[0].astype(np.int32)


def _listed(*arrays: NDArray[np.generic]) -> "zip[tuple[float, ...]]":
    """HiGHS takes Python's numbers faster than numpy's."""
    return zip(*(each.tolist() for each in arrays), strict=True)
