"""A long MILP as short ones: a Lagrangian decomposition in time.

Each window of steps gets its own copy of the stocks that it shares with its neighbours, and buys
and sells them at the LP's marginal prices. These payments cancel in any true schedule. So the
windows' optima add up to a bound for the whole, which is at least the LP's, and a schedule's
distance from that bound is the sum of its distances in the windows.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_baselines.optimize.highs import Highs, Result, SolverError
from memg_baselines.optimize.matrix import Numbers, Pattern
from memg_baselines.optimize.relaxation import Relaxation
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


@dataclass
class Span:
    """What is known of some steps' share of the cost."""

    steps: slice
    bound: float
    found: float = -np.inf  # in the best schedule for these steps alone


def joined(spans: list[Span], count: int) -> list[Span]:
    groups = (spans[first : first + count] for first in range(0, len(spans), count))
    return [
        Span(slice(group[0].steps.start, group[-1].steps.stop), sum(span.bound for span in group))
        for group in groups
    ]


def daily_cuts(is_broken: NDArray[np.bool_], day_steps: int) -> list[slice]:
    """Windows of about a day, cut as far as can be from the steps with a broken choice.

    Only away from those are the LP's prices also the MILP's.
    """
    steps, half = len(is_broken), day_steps // 2
    broken = np.concatenate([[-np.inf], np.flatnonzero(is_broken) + 0.5, [np.inf]])
    cuts = [0]
    nearest_first = np.array(sorted(range(-half, half), key=abs))
    for midnight in range(day_steps, steps, day_steps):
        candidates = midnight + nearest_first
        after = np.searchsorted(broken, candidates)
        room = np.minimum(candidates - broken[after - 1], broken[after] - candidates)
        cuts.append(int(candidates[room.clip(max=half).argmax()]))
    return [slice(*ends) for ends in pairwise([*cuts, steps])]


def whole_stocks(network: Network, levels: Mapping[str, float]) -> list[bool]:
    """Which are whole numbers in every schedule, such as whether a unit is on.

    A window's own copy of one must be so too, or the unit could stay half on throughout.
    """
    formulas = {name: stock.update for name, stock in network.stocks.items()}
    formulas |= {name: flow.max_kw for name, flow in network.flows.items() if flow.fixed}
    numbers = {name: list(formula.terms.values()) for name, formula in formulas.items()}
    for name, stock in network.stocks.items():
        numbers[name] += [levels[name], stock.target or 0.0]
    whole = {n for n, values in (numbers | dict(network.timetables)).items() if _are_whole(values)}
    whole |= {name for name, flow in network.flows.items() if flow.binary}
    while lost := {n for n in formulas.keys() & whole if not formulas[n].symbols <= whole}:
        whole -= lost
    return [name in whole for name in network.stocks]


def _are_whole(values: ArrayLike) -> bool:
    return bool(np.all(np.asarray(values) % 1 == 0))


class Decomposition:
    """Deals each column's cost out to its entries, and so to the steps of their rows."""

    def __init__(self, model: Relaxation, duals: Floats) -> None:
        """Any `duals` of the rows give true bounds; those of the LP give good ones."""
        matrix, numbers = self.matrix, self.numbers = model.matrix, model.numbers
        self.typical_cost = model.typical_cost
        self.is_whole = np.zeros_like(matrix.integer)
        self.is_whole[matrix.stock_columns[whole_stocks(model.network, model.levels)]] = True
        column = matrix.entry_column
        self.uses = np.bincount(column, minlength=len(numbers.cost))
        priced = duals[matrix.entry_row] * numbers.entries
        reduced = numbers.cost - np.bincount(column, priced, len(numbers.cost))
        self.entry_cost = priced + reduced[column] / self.uses[column]

    def step_costs(self, values: Floats) -> Floats:
        """Each step's share of the cost. The rest, of the columns in no row, is a constant."""
        matrix = self.matrix
        costs = self.entry_cost * values[matrix.entry_column]
        return np.bincount(matrix.row_step[matrix.entry_row], costs).astype(float)


class Window:
    """The rows of some steps, with the columns that they use."""

    def __init__(self, whole: Decomposition, steps: slice) -> None:
        matrix, numbers = whole.matrix, whole.numbers
        has_row = (steps.start <= matrix.row_step) & (matrix.row_step < steps.stop)
        has_entry = has_row[matrix.entry_row]
        self.columns, own = np.unique(matrix.entry_column[has_entry], return_inverse=True)
        row_start = np.append(0, np.diff(matrix.row_start)[has_row].cumsum())
        self._pattern = Pattern(row_start.astype(np.int32), own.astype(np.int32))
        self._is_shared = np.bincount(own) < whole.uses[self.columns]
        share = np.bincount(own, whole.entry_cost[has_entry])
        self._numbers = Numbers(
            np.where(self._is_shared, share, numbers.cost[self.columns]),
            numbers.column_lower[self.columns],
            numbers.column_upper[self.columns],
            numbers.row_lower[has_row],
            numbers.row_upper[has_row],
            numbers.entries[has_entry],
            np.zeros(1),
        )
        is_whole_copy = self._is_shared & whole.is_whole[self.columns]
        self._integer = matrix.integer[self.columns] | is_whole_copy
        self._sizes = matrix.sizes[self.columns]
        self._typical_cost = whole.typical_cost

    def solve(
        self, schedule: Floats, gap: float, time_limit_s: float, *, pinned: bool = False
    ) -> Result | None:
        """Starts from a whole `schedule`, whose other steps the result meets if it is `pinned`."""
        numbers, start = self._numbers, schedule[self.columns]
        start = np.where(self._integer, start.round(), start)
        if pinned:
            numbers = numbers._replace(
                column_lower=np.where(self._is_shared, start, numbers.column_lower),
                column_upper=np.where(self._is_shared, start, numbers.column_upper),
            )
        highs = Highs(self._pattern, time_limit_s, self._sizes, self._typical_cost)
        try:
            return highs.solve(numbers, self._integer, start=start, gap=gap)
        except SolverError:  # the window keeps the bound and the schedule that it had
            return None
