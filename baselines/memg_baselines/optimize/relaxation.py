"""A long episode's LP without its switches, and the schedules that follow from fixing choices."""

import time
from collections.abc import Mapping
from itertools import count

import numpy as np
from numpy.typing import NDArray

from memg_baselines.optimize.highs import Highs, Result, SolverError
from memg_baselines.optimize.matrix import Pattern
from memg_baselines.optimize.plan import NEGLIGIBLE
from memg_baselines.optimize.tiling import TiledMatrix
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
