"""A long episode's LP without its switches, and the schedules that follow from fixing choices."""

import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_baselines.milp.highs import Highs, InfeasibleError, Result, SolverError
from memg_baselines.milp.matrix import Numbers, Pattern
from memg_baselines.milp.plan import NEGLIGIBLE
from memg_baselines.milp.tiling import TiledMatrix
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

MAX_DIVES = 8  # then all the switches that are still free are decided at once


class Relaxation:
    """`matrix` and `numbers` are those of the whole MILP; the `own_` ones lack its switches."""

    def __init__(
        self,
        network: Network,
        matrix: TiledMatrix,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
    ) -> None:
        self.network, self.matrix, self.levels = network, matrix, levels
        self.typical_cost = network.typical_price * network.typical_kw * network.step_hours
        self.first_solve_s = 0.0
        self.deadline = np.inf  # after it, `following` gives up
        numbers = self.numbers = matrix.numbers(series)
        opening = matrix.initial_columns
        numbers.column_lower[opening] = numbers.column_upper[opening] = list(levels.values())

        has_row = ~matrix.is_switch_row
        has_entry = has_row[matrix.entry_row]
        row_start = np.append(0, np.diff(matrix.row_start)[has_row].cumsum()).astype(np.int32)
        self.own_pattern = Pattern(row_start, matrix.entry_column[has_entry])
        self._highs = Highs(self.own_pattern, sizes=matrix.sizes, typical_cost=self.typical_cost)
        self.own_numbers = numbers._replace(  # it shares the columns' arrays
            row_lower=numbers.row_lower[has_row],
            row_upper=numbers.row_upper[has_row],
            entries=numbers.entries[has_entry],
        )
        row_day = matrix.row_step[has_row] // network.day_steps
        self.first_rows = row_day.searchsorted(np.arange(matrix.days + 1))  # of each day
        self._none = np.zeros_like(matrix.integer)

        names = list(network.flows)
        sides = [[names.index(s.first), names.index(s.second)] for s in network.switches]
        # [side, switch, step]
        self._sides = matrix.flow_columns[np.array(sides, int).reshape(-1, 2).T]
        self._least_kw = NEGLIGIBLE * matrix.sizes[self._sides].min(axis=0)
        self._binaries = matrix.flow_columns[matrix.integer[matrix.flow_columns[:, 0]]]
        is_open = (numbers.column_lower == 0) & (numbers.column_upper == 1)
        undecided = (columns[is_open[columns]].tolist() for columns in self._binaries)
        self.rare_binaries = [j for each in undecided if len(each) < matrix.days for j in each]

    def fix(self, values: Mapping[int, float]) -> None:
        """Fix these of the `rare_binaries`, and free the others."""
        for column in self.rare_binaries:
            self.numbers.column_lower[column] = values.get(column, 0.0)
            self.numbers.column_upper[column] = values.get(column, 1.0)

    def solve(self, time_limit_s: float = np.inf) -> tuple[Result, Floats]:
        """The optimum, and a dual for each of the whole model's rows."""
        began = time.monotonic()
        limit_s = max(time_limit_s, 0.0)
        result = self._highs.solve(self.own_numbers, self._none, warm=True, lp_limit_s=limit_s)
        self.first_solve_s = self.first_solve_s or time.monotonic() - began
        return result, self.duals()

    def start_from(self, is_basic: NDArray[np.bool_]) -> None:
        self._highs.start_from(self.own_numbers, is_basic)

    def duals(self) -> Floats:
        """Of the LP that was solved last, for each of the whole model's rows."""
        duals = np.zeros(len(self.matrix.row_step))
        duals[~self.matrix.is_switch_row] = self._highs.duals()
        return duals

    def broken_switches(self, values: Floats) -> NDArray[np.bool_]:
        """Whether one runs on both sides, in each step."""
        return np.any(values[self._sides].min(axis=0) > self._least_kw, axis=0)

    def broken_steps(self, values: Floats) -> NDArray[np.bool_]:
        """Where a switch runs on both sides, or a binary flow is split."""
        binaries = values[self._binaries]
        is_split = np.abs(binaries - binaries.round()) > NEGLIGIBLE
        return is_split.any(axis=0) | self.broken_switches(values)

    def following(self, guide: Floats) -> Result | None:
        """The best schedule with the on/off decisions of `guide`; None if there is no such one.

        A switch that is idle in `guide` stays free, unless it then runs on both sides.
        """
        matrix, numbers = self.matrix, self.own_numbers
        whole = guide.round().clip(np.ceil(numbers.column_lower), np.floor(numbers.column_upper))
        lower = np.where(matrix.integer, whole, numbers.column_lower)
        upper = np.where(matrix.integer, whole, numbers.column_upper)
        power = guide[self._sides]
        decide = power.max(axis=0) > self._least_kw
        is_free = np.ones_like(decide)
        for dive in count(1):
            upper[np.where(power[0] >= power[1], self._sides[1], self._sides[0])[decide]] = 0
            is_free &= ~decide
            fixed = numbers._replace(column_lower=lower, column_upper=upper)
            try:
                left_s = max(self.deadline - time.monotonic(), 0.0)
                result = self._highs.solve(fixed, self._none, warm=True, lp_limit_s=left_s)
            except SolverError:
                return None
            power = result.values[self._sides]
            decide = is_free & (power.min(axis=0) > self._least_kw)
            if not decide.any():
                break
            if dive == MAX_DIVES:
                decide = is_free.copy()
        result.values[matrix.switch_columns] = power[0] >= power[1]
        return result


# A very large LP, day by day: one iteration of dual dynamic programming (Pereira and Pinto).
#
# The simplex method's time grows with the square of an episode's length, and a sweep's in
# proportion.
# The forward sweep starts each day where the last one ended, which gives a schedule. The backward
# sweep prices each day's closing stocks at what they are worth to the next. Its duals are feasible
# for the whole LP, so they give a bound, and its bases a start for the dual simplex method.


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
