"""Deciding the rare binaries period by period.

Branching on those of twelve months takes a tree of thousands of cases. But months hardly depend on
each other, so each is solved alone, as a window, under every combination of its own few.
"""

import time
from collections.abc import Iterator
from itertools import product

import numpy as np

from memg_baselines.optimize.decomposition import Decomposition, Window
from memg_baselines.optimize.highs import Highs, InfeasibleError, Result, SolverError
from memg_baselines.optimize.matrix import Numbers
from memg_baselines.optimize.relaxation import Relaxation
from memg_baselines.optimize.tiling import TiledMatrix
from memg_env.utils.array_types import Floats

MOST_IN_A_PERIOD = 6
FEWEST_PERIODS = 3  # for fewer, branching is as quick


def choose_by_period(
    model: Relaxation, relaxed: Result, duals: Floats, deadline: float
) -> tuple[dict[int, float], float] | None:
    """A value for each rare binary, and a bound for all schedules that choose otherwise.

    None if the periods cannot be taken apart in time.
    """
    flow, step = np.nonzero(np.isin(model.matrix.flow_columns, model.rare_binaries))
    ends, counts = np.unique(step, return_counts=True)
    if len(ends) < FEWEST_PERIODS or counts.max() > MOST_IN_A_PERIOD:
        return None
    whole = Decomposition(model, duals)
    whole.numbers = _with_restarts_fixed(model.matrix, model.numbers)
    bound, margin = relaxed.cost - whole.step_costs(relaxed.values).sum(), np.inf
    cuts = [0, *(ends[:-1] + 1), model.matrix.flow_columns.shape[1]]
    chosen: dict[int, float] = {}
    for index, end in enumerate(ends):
        own = model.matrix.flow_columns[flow[step == end], end].tolist()
        try:
            costs = dict(_Trials(whole, slice(*cuts[index : index + 2])).costs(own, deadline))
        except SolverError:  # also where a stock that outlasts its period leaves it unbounded
            return None
        best, second, *_ = sorted(costs, key=costs.__getitem__)
        if costs[best] == np.inf:
            return None
        bound, margin = bound + costs[best], min(margin, costs[second] - costs[best])
        chosen |= zip(own, best, strict=True)
    return chosen, float(bound + margin)


def _with_restarts_fixed(matrix: TiledMatrix, numbers: Numbers) -> Numbers:
    """A stock that starts anew has a known level, which a window's own copy of it must keep."""
    is_used = numbers.entries != 0
    uses = np.bincount(matrix.entry_row[is_used], minlength=len(numbers.row_lower))
    is_alone = is_used & ((uses == 1) & (numbers.row_lower == numbers.row_upper))[matrix.entry_row]
    is_alone &= np.isin(matrix.entry_column, matrix.stock_columns)
    lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()
    columns = matrix.entry_column[is_alone]
    levels = numbers.row_lower[matrix.entry_row[is_alone]] / numbers.entries[is_alone]
    lower[columns] = upper[columns] = levels
    return numbers._replace(column_lower=lower, column_upper=upper)


class _Trials(Window):
    def costs(
        self, columns: list[int], deadline: float
    ) -> Iterator[tuple[tuple[float, ...], float]]:
        """The window's LP under each setting of these binaries."""
        highs = Highs(self._pattern, sizes=self._sizes, typical_cost=self._typical_cost)
        numbers, own = self._numbers, np.searchsorted(self.columns, columns)
        for choice in product((0.0, 1.0), repeat=len(own)):
            lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()
            lower[own] = upper[own] = choice
            fixed = numbers._replace(column_lower=lower, column_upper=upper)
            none, left_s = np.zeros_like(self._integer), max(deadline - time.monotonic(), 0.0)
            try:
                yield choice, highs.solve(fixed, none, warm=True, lp_limit_s=left_s).cost
            except InfeasibleError:
                yield choice, np.inf
