"""Solving a `Matrix` again and again with HiGHS."""

from typing import NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from memg_baselines.optimize.matrix import Numbers, Pattern
from memg_env.array_types import Floats

OPTIONS = {
    "threads": 1,  # a process that has run several threads hangs its forked children
    "mip_rel_gap": 1e-8,  # at the default 1e-4, a good heuristic can beat the "optimum"
    "mip_abs_gap": 1e-8,
    "mip_feasibility_tolerance": 1e-8,
}


class SolverError(RuntimeError):
    """The solver returned no schedule."""


class Result(NamedTuple):
    values: Floats
    cost: float
    bound: float
    status: str  # "optimal" or "time_limit"


class Highs:
    def __init__(
        self, matrix: Pattern, time_limit_s: float = np.inf, **options: float | str
    ) -> None:
        self._matrix = matrix
        self._time_limit_s = time_limit_s
        self._loaded: Numbers | None = None
        self._highs = highspy.Highs()
        for option, value in {"output_flag": False, **OPTIONS, **options}.items():
            self._highs.setOptionValue(option, value)

    def solve(self, numbers: Numbers, integer: NDArray[np.bool_], *, warm: bool = False) -> Result:
        """A cold solve is the same whatever came before; a warm one starts from the last basis."""
        highs, is_mip = self._highs, integer.any()
        if warm and self._loaded is not None:
            self._update(self._loaded, numbers)
        else:
            self._load(numbers, integer)
        self._loaded = numbers
        # An LP's limit would count the time of all earlier solves.
        highs.setOptionValue("time_limit", float(self._time_limit_s) if is_mip else np.inf)
        if highs.run() == highspy.HighsStatus.kError:
            # Someone else in this process has run HiGHS with another number of threads.
            highspy.Highs.resetGlobalScheduler(True)
            highs.run()
        status, info = highs.getModelStatus(), highs.getInfo()
        is_optimal = status == highspy.HighsModelStatus.kOptimal
        if not is_optimal and warm:
            return self.solve(numbers, integer)
        has_schedule = info.primal_solution_status == highspy.kSolutionStatusFeasible
        if not is_optimal and not (status == highspy.HighsModelStatus.kTimeLimit and has_schedule):
            raise SolverError(f"HiGHS found no solution: {highs.modelStatusToString(status)}")
        cost = info.objective_function_value + float(numbers.offset[0])
        bound = info.mip_dual_bound + float(numbers.offset[0]) if is_mip else cost
        values = np.array(highs.getSolution().col_value)
        return Result(values, cost, min(bound, cost), "optimal" if is_optimal else "time_limit")

    def _load(self, numbers: Numbers, integer: NDArray[np.bool_]) -> None:
        matrix = self._matrix
        self._highs.passModel(
            len(numbers.cost),
            len(numbers.row_lower),
            len(numbers.entries),
            highspy.MatrixFormat.kRowwise,
            highspy.ObjSense.kMinimize,
            0.0,
            numbers.cost,
            numbers.column_lower,
            numbers.column_upper,
            numbers.row_lower,
            numbers.row_upper,
            matrix.row_start,
            matrix.entry_column,
            numbers.entries,
            integer.astype(np.int32),
        )

    def _update(self, old: Numbers, new: Numbers) -> None:
        highs, matrix = self._highs, self._matrix
        columns = np.flatnonzero(old.cost != new.cost).astype(np.int32)
        highs.changeColsCost(len(columns), columns, new.cost[columns])
        moved = (old.column_lower != new.column_lower) | (old.column_upper != new.column_upper)
        columns = np.flatnonzero(moved).astype(np.int32)
        highs.changeColsBounds(
            len(columns), columns, new.column_lower[columns], new.column_upper[columns]
        )
        for row in np.flatnonzero(
            (old.row_lower != new.row_lower) | (old.row_upper != new.row_upper)
        ):
            highs.changeRowBounds(row, new.row_lower[row], new.row_upper[row])
        for entry in np.flatnonzero(old.entries != new.entries):
            row = np.searchsorted(matrix.row_start, entry, side="right") - 1
            highs.changeCoeff(row, matrix.entry_column[entry], new.entries[entry])
