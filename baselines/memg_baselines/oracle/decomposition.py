"""A long MILP as short ones: a Lagrangian decomposition in time.

Each window of steps gets its own copy of the stocks that it shares with its neighbours, and buys
and sells them at the LP's marginal prices. These payments cancel in any true schedule. So the
windows' optima add up to a bound for the whole, which is at least the LP's, and a schedule's
distance from that bound is the sum of its distances in the windows.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_baselines.milp.highs import Highs, Result, SolverError
from memg_baselines.milp.matrix import Numbers, Pattern
from memg_baselines.oracle.relaxation import Relaxation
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


# Closing a long MILP's gap in rounds: windows of a day, then longer ones, then the whole.


WINDOW_GAP = 0.03  # of the present gap: what one round's windows may leave between them
GOOD_ROUND = 0.25  # of the gap; after a round that closes less, windows grow faster
FEWEST_WINDOWS = 5  # fewer take about as long as the whole
WHOLE_LPS = 10  # the whole MILP yields nothing in less time than this many of its LPs
PASS_TIME = 0.6  # of the time left: what one pass over the windows may take
WINDOW_S = 1.0  # in less, a hard window yields nothing


class Rounds:
    """Holds the `best` schedule so far, and a `bound`, for the relaxation as it is now fixed."""

    def __init__(
        self, relaxation: Relaxation, bound: float, closed_gap: float, to_beat: float
    ) -> None:
        """It stops once the bound is within `closed_gap` of its best cost, or of `to_beat`."""
        self.best: Result | None = None
        self.bound = bound
        self.has_failed = False
        self._relaxation, self._closed_gap, self._to_beat = relaxation, closed_gap, to_beat
        self._deadline = 0.0
        self._reserve_s = 0.0  # for making a schedule of the last windows

    def follow(self, guide: Floats) -> None:
        """Every schedule comes from here, as a MILP's binaries may let a little power through."""
        began = time.monotonic()
        result = self._relaxation.following(guide)
        self._reserve_s = time.monotonic() - began
        if result is not None and (self.best is None or result.cost < self.best.cost):
            self.best = result

    def run(self, relaxed: Result, duals: Floats, time_limit_s: float) -> None:
        self._deadline = time.monotonic() + time_limit_s
        if self.best is not None and self._is_open:
            self._search_windows(*self._tightened(relaxed, duals))
        if self._is_open and self._left_s > WHOLE_LPS * self._relaxation.first_solve_s:
            self._search_whole()

    @property
    def _schedule(self) -> Floats:
        assert self.best is not None
        return self.best.values

    @property
    def _gap(self) -> float:
        return min(self._to_beat, np.inf if self.best is None else self.best.cost) - self.bound

    @property
    def _left_s(self) -> float:
        return max(self._deadline - self._reserve_s - time.monotonic(), 0.0)

    @property
    def _is_open(self) -> bool:
        return self._gap > self._closed_gap and self._left_s > 0

    def _tightened(self, relaxed: Result, duals: Floats) -> tuple[Result, Floats]:
        """The LP with the switches' rows, if they matter on most days; it takes twice as long."""
        lp, highs = self._relaxation, self._highs()
        is_broken = lp.broken_switches(relaxed.values).reshape(lp.matrix.days, -1)
        if is_broken.any(axis=1).mean() > 0.5:
            with suppress(SolverError):
                none = np.zeros_like(lp.matrix.integer)
                return highs.solve(lp.numbers, none, lp_limit_s=self._left_s), highs.duals()
        return relaxed, duals

    def _search_windows(self, relaxed: Result, duals: Floats) -> None:
        lp = self._relaxation
        self.bound = max(self.bound, relaxed.cost)
        whole = Decomposition(lp, duals)
        shares = whole.step_costs(relaxed.values)
        rest = relaxed.cost - shares.sum()
        cuts = daily_cuts(lp.broken_steps(relaxed.values), lp.network.day_steps)
        spans = [Span(cut, shares[cut].sum()) for cut in cuts]
        while len(spans) >= FEWEST_WINDOWS and self._is_open:
            gap = self._gap
            self._round(whole, spans)
            self.bound = max(self.bound, float(rest + sum(span.bound for span in spans)))
            spans = joined(spans, 2 if self._gap < (1 - GOOD_ROUND) * gap else 4)

    def _round(self, whole: Decomposition, spans: list[Span]) -> None:
        """Raise the bound of each window that has a part in the gap, and better its schedule."""
        gap = max(WINDOW_GAP * self._gap, self._closed_gap / 2) / len(spans)
        stitched = self._schedule.copy()
        for span, limit_s in self._in_turn(whole, spans, gap):
            window = Window(whole, span.steps)
            if free := window.solve(self._schedule, gap, limit_s):
                span.bound, span.found = max(span.bound, free.bound), free.cost
                stitched[window.columns] = free.values
        self.follow(stitched)  # the windows' stocks do not meet, but their choices may suit
        mended = self._schedule.copy()
        for span, limit_s in self._in_turn(whole, spans, gap):
            window = Window(whole, span.steps)
            if pinned := window.solve(mended, gap, limit_s, pinned=True):
                mended[window.columns] = pinned.values
        self.follow(mended)

    def _in_turn(
        self, whole: Decomposition, spans: list[Span], gap: float
    ) -> Iterator[tuple[Span, float]]:
        """Those that may save more than `gap`, the most first, each with its time limit."""
        costs, kept_s = whole.step_costs(self._schedule), (1 - PASS_TIME) * self._left_s
        savings = np.array([costs[s.steps].sum() - max(s.bound, s.found) for s in spans])
        order = np.argsort(-savings, kind="stable")[: (savings > gap).sum()]
        for done, index in enumerate(order):
            left_s = self._left_s - kept_s if kept_s < np.inf else np.inf
            if left_s <= 0:
                return
            yield spans[index], min(max(left_s / (len(order) - done), WINDOW_S), left_s)

    def _search_whole(self) -> None:
        lp, start = self._relaxation, None if self.best is None else self.best.values
        try:
            result = self._highs().solve(
                lp.numbers, lp.matrix.integer, start=start, gap=self._closed_gap / 2
            )
        except SolverError:
            self.has_failed = self._left_s > 0
            return
        self.bound = max(self.bound, result.bound)
        self.follow(result.values)
        self.has_failed = result.status == "optimal" and self._gap > self._closed_gap

    def _highs(self) -> Highs:
        lp = self._relaxation
        return Highs(lp.matrix, self._left_s, lp.matrix.sizes, lp.typical_cost)
