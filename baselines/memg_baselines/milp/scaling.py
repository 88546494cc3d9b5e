"""The same problem in units that suit a solver, whose tolerances are absolute.

Each column and row is measured against its own size, and the objective against a typical cost. A
plant of kilowatts and one of gigawatts, in any currency, so become the very same problem.
"""

import numpy as np

from memg_baselines.milp.problem import LinearProblem, Numbers, Pattern
from memg_env.utils.array_types import Floats

SIZE = 100.0  # of each column and row, once scaled
COST_RANGE = 1e9  # the largest scaled cost that HiGHS copes with


class Scaling:
    """Equilibration: `column`, `row` and `cost` are what one scaled unit of each stands for."""

    def __init__(self, problem: LinearProblem) -> None:
        pattern, numbers, sizes = problem.pattern, problem.numbers, problem.sizes
        if sizes is None or np.isnan(sizes).any():
            sizes = _inferred_sizes(problem)
        self.column = np.where(problem.integer, 1.0, sizes / SIZE)
        row_sizes = _row_maxima(pattern, np.abs(numbers.entries) * sizes[pattern.entry_column])
        self.row = np.where(row_sizes > 0, row_sizes / SIZE, 1.0)
        costs = np.abs(numbers.cost * sizes) / SIZE
        typical = _low_cost(costs) if problem.typical_cost is None else problem.typical_cost / SIZE
        self.cost = float(max(typical, costs.max(initial=0) / COST_RANGE)) or 1.0
        self._entry = self.column[pattern.entry_column] / self.row[pattern.entry_row]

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


def _inferred_sizes(problem: LinearProblem) -> Floats:
    """A column is as large as its bounds, or else as the other terms of its smallest row."""
    pattern, numbers = problem.pattern, problem.numbers
    row, column = pattern.entry_row, pattern.entry_column
    sizes = _finite_size(numbers.column_lower, numbers.column_upper)
    if problem.sizes is not None:
        sizes = np.where(np.isnan(problem.sizes), sizes, problem.sizes)
    entries = np.abs(numbers.entries)
    constants = _finite_size(numbers.row_lower, numbers.row_upper)
    while not sizes.all():
        terms = _row_maxima(pattern, entries * sizes[column])
        row_sizes = np.where(terms > 0, terms, constants)[row]
        tells = (sizes[column] == 0) & (entries > 0) & (row_sizes > 0)
        if not tells.any():
            return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1)
        sizes[column[tells]] = np.inf
        np.minimum.at(sizes, column[tells], row_sizes[tells] / entries[tells])
    return sizes


def _row_maxima(pattern: Pattern, terms: Floats) -> Floats:
    maxima = np.zeros(len(pattern.row_lengths))
    np.maximum.at(maxima, pattern.entry_row, terms)
    return maxima


def _low_cost(costs: Floats) -> float:
    """A low one stands for the typical, as penalties may be most of them."""
    return float(np.quantile(costs[costs > 0], 0.25)) if costs.any() else 0.0


def _finite_size(lower: Floats, upper: Floats) -> Floats:
    return np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)
