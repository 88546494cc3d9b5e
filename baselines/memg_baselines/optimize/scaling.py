"""The same problem in units that suit a solver, whose tolerances are absolute.

Each column and row is measured against its own size, and the objective against a typical cost. A
plant of kilowatts and one of gigawatts, in any currency, so become the very same problem.
"""

import numpy as np
from numpy.typing import NDArray

from memg_baselines.optimize.matrix import Numbers, Pattern
from memg_env.utils.array_types import Floats

SIZE = 100.0  # of each column and row, once scaled
COST_RANGE = 1e9  # the largest scaled cost that HiGHS copes with


class Scaling:
    def __init__(
        self,
        matrix: Pattern,
        numbers: Numbers,
        integer: NDArray[np.bool_],
        sizes: Floats | None,
        typical_cost: float | None = None,
    ) -> None:
        """`sizes` are the columns' magnitudes; those that are NaN follow from bounds and rows.

        `typical_cost` is that of a column at its magnitude.
        """
        self._matrix = matrix
        if sizes is None or np.isnan(sizes).any():
            sizes = self._inferred(numbers, sizes)
        self.column = np.where(integer, 1.0, sizes / SIZE)
        row_sizes = self._row_sizes(np.abs(numbers.entries) * sizes[matrix.entry_column])
        self.row = np.where(row_sizes > 0, row_sizes / SIZE, 1.0)
        costs = np.abs(numbers.cost * sizes) / SIZE
        typical = _low_cost(costs) if typical_cost is None else typical_cost / SIZE
        self.cost = float(max(typical, costs.max(initial=0) / COST_RANGE)) or 1.0
        self._entry = self.column[matrix.entry_column] / self.row[matrix.entry_row]

    def apply(self, numbers: Numbers) -> Numbers:
        return Numbers(
            numbers.cost * self.column / self.cost,
            numbers.column_lower / self.column,
            numbers.column_upper / self.column,
            numbers.row_lower / self.row,
            numbers.row_upper / self.row,
            numbers.entries * self._entry,
            numbers.offset / self.cost,
        )

    def _row_sizes(self, terms: Floats) -> Floats:
        sizes = np.zeros(len(self._matrix.row_start) - 1)
        np.maximum.at(sizes, self._matrix.entry_row, terms)
        return sizes

    def _inferred(self, numbers: Numbers, given: Floats | None) -> Floats:
        """A column without bounds is as large as the other terms of its smallest row."""
        row, column = self._matrix.entry_row, self._matrix.entry_column
        sizes = _finite_size(numbers.column_lower, numbers.column_upper)
        if given is not None:
            sizes = np.where(np.isnan(given), sizes, given)
        entries, constants = (
            np.abs(numbers.entries),
            _finite_size(numbers.row_lower, numbers.row_upper),
        )
        while not sizes.all():
            terms = self._row_sizes(entries * sizes[column])
            row_sizes = np.where(terms > 0, terms, constants)[row]
            tells = (sizes[column] == 0) & (entries > 0) & (row_sizes > 0)
            if not tells.any():
                return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
            sizes[column[tells]] = np.inf
            np.minimum.at(sizes, column[tells], row_sizes[tells] / entries[tells])
        return sizes


def _low_cost(costs: Floats) -> float:
    """A low one stands for the typical, as penalties may be most of them."""
    return float(np.quantile(costs[costs > 0], 0.25)) if costs.any() else 0.0


def _finite_size(lower: Floats, upper: Floats) -> Floats:
    return np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
