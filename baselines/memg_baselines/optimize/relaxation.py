"""A long episode's LP without its switches, and the schedules that follow from fixing choices."""

from itertools import count

import numpy as np
from numpy.typing import NDArray

from memg_baselines.optimize.highs import Highs, Result, SolverError
from memg_baselines.optimize.matrix import Numbers, Pattern
from memg_baselines.optimize.plan import NEGLIGIBLE
from memg_baselines.optimize.tiling import TiledMatrix
from memg_env.array_types import Floats
from memg_env.model.network import Network

MAX_DIVES = 8  # then all the switches that are still free are decided at once


class Relaxation:
    def __init__(
        self, network: Network, matrix: TiledMatrix, numbers: Numbers, typical_cost: float
    ) -> None:
        has_row = ~matrix.is_switch_row
        has_entry = has_row[matrix.entry_row]
        row_start = np.append(0, np.diff(matrix.row_start)[has_row].cumsum()).astype(np.int32)
        pattern = Pattern(row_start, matrix.entry_column[has_entry])
        self._highs = Highs(pattern, sizes=matrix.sizes, typical_cost=typical_cost)
        self._numbers = numbers._replace(
            row_lower=numbers.row_lower[has_row],
            row_upper=numbers.row_upper[has_row],
            entries=numbers.entries[has_entry],
        )
        self._matrix, self._none = matrix, np.zeros_like(matrix.integer)
        names = list(network.flows)
        sides = [[names.index(s.first), names.index(s.second)] for s in network.switches]
        # [side, switch, step]
        self._sides = matrix.flow_columns[np.array(sides, int).reshape(-1, 2).T]
        self._least_kw = NEGLIGIBLE * matrix.sizes[self._sides].min(axis=0)

    def solve(self) -> tuple[Result, Floats]:
        """The optimum, and a dual for each of the whole model's rows."""
        result = self._highs.solve(self._numbers, self._none)
        duals = np.zeros(len(self._matrix.row_step))
        duals[~self._matrix.is_switch_row] = self._highs.duals()
        return result, duals

    def broken_switches(self, values: Floats) -> NDArray[np.bool_]:
        """Whether one runs on both sides, in each step."""
        return np.any(values[self._sides].min(axis=0) > self._least_kw, axis=0)

    def broken_steps(self, values: Floats) -> NDArray[np.bool_]:
        """Where a switch runs on both sides, or a binary flow is split."""
        flows = self._matrix.flow_columns
        binaries = values[flows[self._matrix.integer[flows[:, 0]]]]
        is_split = np.abs(binaries - binaries.round()) > NEGLIGIBLE
        return is_split.any(axis=0) | self.broken_switches(values)

    def following(self, guide: Floats) -> Result | None:
        """The best schedule with the on/off decisions of `guide`; None if there is no such one.

        A switch that is idle in `guide` stays free, unless it then runs on both sides.
        """
        matrix, numbers = self._matrix, self._numbers
        lower = np.where(matrix.integer, guide.round(), numbers.column_lower)
        upper = np.where(matrix.integer, guide.round(), numbers.column_upper)
        if (lower < numbers.column_lower).any() or (upper > numbers.column_upper).any():
            return None
        power = guide[self._sides]
        decide = power.max(axis=0) > self._least_kw
        is_free = np.ones_like(decide)
        for dive in count(1):
            upper[np.where(power[0] >= power[1], self._sides[1], self._sides[0])[decide]] = 0
            is_free &= ~decide
            fixed = numbers._replace(column_lower=lower, column_upper=upper)
            try:
                result = self._highs.solve(fixed, self._none, warm=True)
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
