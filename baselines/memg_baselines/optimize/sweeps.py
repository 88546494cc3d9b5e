"""A very large LP, day by day: one iteration of dual dynamic programming (Pereira and Pinto).

The simplex method's time grows with the square of an episode's length, and a sweep's in proportion.
The forward sweep starts each day where the last one ended, which gives a schedule. The backward
sweep prices each day's closing stocks at what they are worth to the next. Its duals are feasible
for the whole LP, so they give a bound, and its bases a start for the dual simplex method.
"""

import time
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_baselines.optimize.highs import Highs, InfeasibleError, Result, SolverError
from memg_baselines.optimize.matrix import Numbers, Pattern
from memg_baselines.optimize.relaxation import Relaxation
from memg_env.utils.array_types import Floats

FORWARD_SHARE = 0.45  # of the time; the backward sweep takes about as long


class Swept(NamedTuple):
    values: Floats  # of the columns, in the days that were reached
    days: int
    bound: float
    is_basic: NDArray[np.bool_] | None  # the columns, then the rows; None unless all days are done


def sweep(lp: Relaxation, deadline: float) -> Swept:
    """The days that the time does not reach count in the bound as if no row held them."""
    solvers: dict[bytes, Highs] = {}  # by pattern, which the days between the ends share
    values, days = np.zeros(len(lp.matrix.integer)), []
    began, floors = time.monotonic(), _with_stores_refilled(lp)
    with suppress(SolverError):
        for number in range(lp.matrix.days):
            if time.monotonic() - began >= FORWARD_SHARE * (deadline - began):
                break
            day = _Day(lp, number, solvers)
            try:
                values[day.columns] = day.solve(floors, values).values
            except InfeasibleError:
                values[day.columns] = day.solve(lp.own_numbers, values).values
            days.append(day)

    numbers = lp.own_numbers._replace(cost=lp.own_numbers.cost.copy())
    bound = float(numbers.offset[0]) + _least_cost(numbers, lp.matrix.first_columns[len(days)])
    is_basic = np.zeros(len(values) + len(numbers.row_lower), bool)
    try:
        for day in reversed(days):
            bound += day.solve(numbers, values).cost
            worth = day.link_costs()
            np.add.at(numbers.cost, day.link_columns, worth)
            bound -= worth @ values[day.link_columns]
            is_basic[day.columns], is_basic[len(values) :][day.rows] = day.basis()
    except SolverError:
        weak = float(numbers.offset[0]) + _least_cost(lp.own_numbers, 0)
        return Swept(values, len(days), weak, None)
    return Swept(values, len(days), bound, is_basic if len(days) == lp.matrix.days else None)


def _with_stores_refilled(lp: Relaxation) -> Numbers:
    """A day that knows nothing of the next would end with its stores empty."""
    numbers, day_steps = lp.own_numbers, lp.network.day_steps
    lower = numbers.column_lower.copy()
    for stock, columns in zip(lp.network.stocks.values(), lp.matrix.stock_columns, strict=True):
        if stock.is_store and not stock.daily:
            closing = columns[day_steps - 1 : -1 : day_steps]
            lower[closing] = np.clip(stock.initial, lower[closing], numbers.column_upper[closing])
    return numbers._replace(column_lower=lower)


def _least_cost(numbers: Numbers, first: int) -> float:
    """Of the columns from `first` on, each within its bounds."""
    cost, lower, upper = (part[first:] for part in numbers[:3])
    return float(cost[cost > 0] @ lower[cost > 0] + cost[cost < 0] @ upper[cost < 0])


class _Day:
    """A day's rows and columns. Its links are its entries in the columns of earlier days."""

    def __init__(self, lp: Relaxation, number: int, solvers: dict[bytes, Highs]) -> None:
        pattern = lp.own_pattern
        self.columns = slice(*lp.matrix.first_columns[number : number + 2])
        self.rows = slice(*lp.first_rows[number : number + 2])
        entries = np.arange(pattern.row_start[self.rows.start], pattern.row_start[self.rows.stop])
        is_link = pattern.entry_column[entries] < self.columns.start
        self._entries, links = entries[~is_link], entries[is_link]
        self.link_columns = pattern.entry_column[links]
        self._link_rows = pattern.entry_row[links] - self.rows.start
        self._link_entries = lp.own_numbers.entries[links]

        all_rows = np.arange(self.rows.start, self.rows.stop + 1)
        row_start = pattern.entry_row[self._entries].searchsorted(all_rows).astype(np.int32)
        columns = (pattern.entry_column[self._entries] - self.columns.start).astype(np.int32)
        if (key := row_start.tobytes() + columns.tobytes()) not in solvers:
            sizes = lp.matrix.sizes[self.columns]
            solvers[key] = Highs(Pattern(row_start, columns), np.inf, sizes, lp.typical_cost)
        self._highs = solvers[key]

    def solve(self, whole: Numbers, values: Floats) -> Result:
        """With the earlier days' columns at their `values`."""
        terms = self._link_entries * values[self.link_columns]
        given = np.bincount(self._link_rows, terms, self.rows.stop - self.rows.start)
        numbers = Numbers(
            whole.cost[self.columns],
            whole.column_lower[self.columns],
            whole.column_upper[self.columns],
            whole.row_lower[self.rows] - given,
            whole.row_upper[self.rows] - given,
            whole.entries[self._entries],
            np.zeros(1),
        )
        return self._highs.solve(numbers, np.zeros(len(numbers.cost), bool), warm=True)

    def link_costs(self) -> Floats:
        """What one more unit in each link's column would have added to the last solve's cost."""
        return -self._highs.duals()[self._link_rows] * self._link_entries

    def basis(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        return self._highs.basis()
