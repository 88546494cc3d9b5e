"""A long episode's LP relaxation: solved whole, dived on for a schedule, or swept day by day.

The simplex method's time grows with the square of an episode's length, and a sweep's in proportion.
So a very large LP first gets one iteration of dual dynamic programming (Pereira and Pinto, 1991).
The forward pass starts each day where the last one ended, which gives a schedule. The backward pass
prices each day's closing stocks s with the Benders cut of the days that follow it,

    V(s) ≥ V(ŝ) + λ · (s − ŝ),

where ŝ are the forward pass's stocks, and λ comes from the next day's duals. Those duals are
feasible for the whole LP, so they give a bound, and the days' bases a start for the dual simplex.
"""

import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from memg_baselines.milp.decisions import OnOffDecisions, fix_and_dive
from memg_baselines.milp.highs import HighsSolver, InfeasibleError, SolverError
from memg_baselines.milp.problem import Indices, LinearProblem, Mask, Result
from memg_baselines.milp.tiling import TiledDispatch
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

LARGE_LP_COLUMNS = 100_000  # one with fewer takes a second or two
MAX_DIVES = 8  # then all the switches that are still free are decided at once
FORWARD_SHARE = 0.45  # of a sweep's time; the backward pass takes about as long


class Relaxation:
    """An episode's `milp`, and its `lp` without the switches. Both have the same columns.

    The `rare_binaries` are the columns of those that are decided less than once a day.
    """

    def __init__(
        self,
        network: Network,
        tiling: TiledDispatch,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
    ) -> None:
        self.network, self.tiling, self.levels = network, tiling, levels
        self.milp = tiling.problem(series, levels)
        self.lp = self.milp.relaxed()
        assert self.milp.switch_rows is not None
        self.lp_rows = np.flatnonzero(~self.milp.switch_rows)  # as rows of the MILP
        self.decisions = OnOffDecisions(network)
        self.first_solve_s = 0.0
        self.deadline = np.inf  # after it, `fix_and_dive` gives up
        self._solver = HighsSolver()

        numbers = self.milp.numbers
        is_open = (numbers.column_lower == 0) & (numbers.column_upper == 1)
        self.rare_binaries: list[int] = []
        for columns in self.milp.columns["flow"][self.decisions.binaries]:
            if is_open[columns].sum() < tiling.days:
                self.rare_binaries += columns[is_open[columns]].tolist()

    def fix(self, values: Mapping[int, float]) -> None:
        """Fix these of the `rare_binaries`, and free the others."""
        columns = np.array(self.rare_binaries, int)
        lower = [values.get(column, 0.0) for column in self.rare_binaries]
        upper = [values.get(column, 1.0) for column in self.rare_binaries]
        self.milp = self.milp.bounded(columns, lower, upper)
        self.lp = self.lp.bounded(columns, lower, upper)

    def solve(self, time_limit_s: float = np.inf) -> tuple[Result, Floats]:
        """The LP's optimum, and its `duals`."""
        began = time.monotonic()
        result = self._solver.solve_lp(self.lp, warm=True, time_limit_s=time_limit_s)
        self.first_solve_s = self.first_solve_s or time.monotonic() - began
        return result, self.duals()

    def set_basis(self, columns: Mask, rows: Mask) -> None:
        self._solver.set_basis(self.lp, columns, rows)

    def duals(self) -> Floats:
        """Of the LP that was solved last, for each of the MILP's rows."""
        duals = np.zeros(self.milp.height)
        duals[self.lp_rows] = self._solver.duals()
        return duals

    def violated_steps(self, result: Result) -> Mask:
        """Where a switch runs on both sides, or a binary flow is fractional."""
        flows = result["flow"]
        both_run = self.decisions.complementarity_violations(flows)
        is_fractional = self.decisions.integrality_violations(flows)
        return np.any(np.vstack([both_run, is_fractional]), axis=0)

    def fix_and_dive(self, values: Floats) -> Result | None:
        """The best schedule with the on/off decisions of these values; None if there is none.

        A switch that is idle in them stays free, unless it then runs on both sides.
        """
        integer, numbers, flow_columns = self.milp.integer, self.lp.numbers, self.lp.columns["flow"]
        whole = values.round().clip(np.ceil(numbers.column_lower), np.floor(numbers.column_upper))
        flows = values[flow_columns]
        idle = self.decisions.idle_columns(flows, flow_columns)[self.decisions.either_runs(flows)]
        problem = self.lp.fixed(integer, whole[integer]).bounded(idle, upper=0.0)
        try:
            result = fix_and_dive(problem, self._solve_in_time, self._columns_to_close)
        except SolverError:
            return None
        result.values[self.lp.columns["switch"]] = self.decisions.first_runs(result["flow"])
        return result

    def _solve_in_time(self, lp: LinearProblem) -> Result:
        return self._solver.solve_lp(lp, warm=True, time_limit_s=self.deadline - time.monotonic())

    def _columns_to_close(self, lp: LinearProblem, result: Result, dives: int) -> Indices:
        flows, flow_columns = result["flow"], lp.columns["flow"]
        closes = self.decisions.complementarity_violations(flows)
        if dives == MAX_DIVES and closes.any():
            closes = np.minimum(*self.decisions.sides(lp.numbers.column_upper[flow_columns])) > 0
        return self.decisions.idle_columns(flows, flow_columns)[closes]


class SweepResult(NamedTuple):
    values: Floats  # of the columns, in the days that were reached
    days: int
    bound: float
    basis: tuple[Mask, Mask] | None  # the basic columns and rows, if all days were reached


def sweep(relaxation: Relaxation, deadline: float) -> SweepResult:
    """One forward and one backward pass over the days.

    Those that the time does not reach count in the bound as if no row held them.
    """
    lp, tiling = relaxation.lp, relaxation.tiling
    values, days = _forward_pass(relaxation, deadline)
    cost = lp.numbers.cost.copy()  # each cut adds to it
    with_cuts = lp.with_numbers(cost=cost)
    bound = _bound_without_rows(lp, tiling.first_columns[len(days)])
    basic_columns, basic_rows = np.zeros(lp.width, bool), np.zeros(lp.height, bool)
    try:
        for day in reversed(days):
            bound += day.solve(with_cuts, values).cost
            slopes = day.link_costs()
            np.add.at(cost, day.link_columns, slopes)
            bound -= slopes @ values[day.link_columns]
            basic_columns[day.columns], basic_rows[day.rows] = day.basis()
    except SolverError:
        return SweepResult(values, len(days), _bound_without_rows(lp, 0), None)
    basis = (basic_columns, basic_rows) if len(days) == tiling.days else None
    return SweepResult(values, len(days), bound, basis)


def _forward_pass(relaxation: Relaxation, deadline: float) -> tuple[Floats, list["_Stage"]]:
    lp, tiling = relaxation.lp, relaxation.tiling
    row_day = tiling.row_step[relaxation.lp_rows] // relaxation.network.day_steps
    first_rows = row_day.searchsorted(np.arange(tiling.days + 1))
    solvers: dict[bytes, HighsSolver] = {}  # by pattern, which the days between the ends share
    values, days = np.zeros(lp.width), []
    began = time.monotonic()
    refilled = _with_stores_refilled(lp, relaxation.network)
    with suppress(SolverError):
        for number in range(tiling.days):
            if time.monotonic() - began >= FORWARD_SHARE * (deadline - began):
                break
            rows = np.arange(*first_rows[number : number + 2])
            columns = np.arange(*tiling.first_columns[number : number + 2])
            day = _Stage(lp, rows, columns, solvers)
            try:
                values[columns] = day.solve(refilled, values).values
            except InfeasibleError:
                values[columns] = day.solve(lp, values).values
            days.append(day)
    return values, days


def _with_stores_refilled(lp: LinearProblem, network: Network) -> LinearProblem:
    """A day that knows nothing of the next would end with its stores empty."""
    lower, upper = lp.numbers.column_lower.copy(), lp.numbers.column_upper
    for stock, columns in zip(network.stocks.values(), lp.columns["stock"], strict=True):
        if stock.is_store and not stock.daily:
            closing = columns[network.day_steps - 1 : -1 : network.day_steps]
            lower[closing] = np.clip(stock.initial, lower[closing], upper[closing])
    return lp.with_numbers(column_lower=lower)


def _bound_without_rows(lp: LinearProblem, first: int) -> float:
    """The offset, and the least cost of the columns from `first` on, each within its bounds."""
    numbers = lp.numbers
    cost = numbers.cost[first:]
    lower, upper = numbers.column_lower[first:], numbers.column_upper[first:]
    least = cost[cost > 0] @ lower[cost > 0] + cost[cost < 0] @ upper[cost < 0]
    return numbers.offset + float(least)


class _Stage:
    """A day's rows and columns. Its links are its entries in the columns of earlier days."""

    def __init__(
        self, lp: LinearProblem, rows: Indices, columns: Indices, solvers: dict[bytes, HighsSolver]
    ) -> None:
        self.rows, self.columns = rows, columns
        entries = lp.pattern.entries_of(rows)
        links = entries[lp.pattern.entry_column[entries] < columns[0]]
        self.link_columns = lp.pattern.entry_column[links]
        self._link_rows = lp.pattern.entry_row[links] - rows[0]
        self._link_entries = lp.numbers.entries[links]

        pattern = lp.subproblem(rows, columns).pattern
        key = pattern.row_start.tobytes() + pattern.entry_column.tobytes()
        if key not in solvers:
            solvers[key] = HighsSolver()
        self._solver = solvers[key]

    def solve(self, lp: LinearProblem, values: Floats) -> Result:
        """With the earlier days' columns at their `values`."""
        terms = self._link_entries * values[self.link_columns]
        given = np.bincount(self._link_rows, terms, len(self.rows))
        day = lp.subproblem(self.rows, self.columns)
        lower, upper = day.numbers.row_lower - given, day.numbers.row_upper - given
        return self._solver.solve_lp(day.with_numbers(row_lower=lower, row_upper=upper), warm=True)

    def link_costs(self) -> Floats:
        """What one more unit in each link's column would have added to the last solve's cost."""
        return -self._solver.duals()[self._link_rows] * self._link_entries

    def basis(self) -> tuple[Mask, Mask]:
        return self._solver.basis()
