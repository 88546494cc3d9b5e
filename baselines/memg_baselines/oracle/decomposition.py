"""A long MILP as short ones: a Lagrangian decomposition in time (Guignard and Kim, 1987).

Each window w of steps gets its own copy of the stocks that it shares with its neighbours, and buys
and sells them at the LP's marginal prices. These payments cancel in any true schedule, so the
windows' costs c_w add up to the whole's c, and

    min c·x ≥ Σ_w min c_w·x_w ≥ the LP's optimum.

A schedule's distance from that bound is the sum of its distances in the windows. The gap is closed
in rounds: with windows of a day, then with longer ones, and last with the whole MILP.
"""

import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.milp.highs import HighsSolver, SolverError, TimeLimitError
from memg_baselines.milp.problem import LinearProblem, Mask, Result
from memg_baselines.oracle.relaxation import Relaxation
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

WINDOW_GAP = 0.03  # of the present gap: what one round's windows may leave between them
GOOD_ROUND = 0.25  # of the gap; after a round that closes less, windows grow faster
FEWEST_WINDOWS = 5  # fewer take about as long as the whole
WHOLE_LPS = 10  # the whole MILP yields nothing in less time than this many of its LPs
PASS_TIME = 0.6  # of the time left: what one pass over the windows may take
WINDOW_S = 1.0  # in less, a hard window yields nothing


class Decomposition:
    """Deals each column's cost out to its entries, and so to the steps of their rows."""

    def __init__(
        self, relaxation: Relaxation, duals: Floats, milp: LinearProblem | None = None
    ) -> None:
        """Any `duals` of the rows give true bounds; those of the LP give good ones.

        `milp` is the relaxation's own, unless it is given with tighter bounds.
        """
        milp = self.milp = milp or relaxation.milp
        self.row_step = relaxation.tiling.row_step
        self.is_integral = np.zeros_like(milp.integer)
        integral = _integral_stocks(relaxation.network, relaxation.levels)
        self.is_integral[milp.columns["stock"][integral]] = True
        column = milp.pattern.entry_column
        self.uses = np.bincount(column, minlength=milp.width)
        priced = duals[milp.pattern.entry_row] * milp.numbers.entries
        self.entry_cost = priced + milp.reduced_costs(duals)[column] / self.uses[column]

    def step_costs(self, values: Floats) -> Floats:
        """Each step's share of the cost. The rest, of the columns in no row, is a constant."""
        pattern = self.milp.pattern
        costs = self.entry_cost * values[pattern.entry_column]
        return np.bincount(self.row_step[pattern.entry_row], costs).astype(float)


class WindowProblem:
    """The `problem` of some steps' rows, and the `columns` of the whole that they use."""

    def __init__(self, whole: Decomposition, steps: slice) -> None:
        pattern = whole.milp.pattern
        rows = np.flatnonzero((steps.start <= whole.row_step) & (whole.row_step < steps.stop))
        entries = pattern.entries_of(rows)
        self.columns = np.unique(pattern.entry_column[entries])
        part = whole.milp.subproblem(rows, self.columns)
        own = part.pattern.entry_column
        self._is_shared = np.bincount(own) < whole.uses[self.columns]
        share = np.bincount(own, whole.entry_cost[entries])
        part = part.with_numbers(cost=np.where(self._is_shared, share, part.numbers.cost))
        is_integral_copy = self._is_shared & whole.is_integral[self.columns]
        self.problem = replace(part, integer=part.integer | is_integral_copy)

    def solve(
        self, schedule: Floats, gap: float, time_limit_s: float, *, pinned: bool = False
    ) -> Result | None:
        """Starts from a whole `schedule`, whose other steps the result meets if it is `pinned`."""
        problem, start = self.problem, schedule[self.columns]
        start = np.where(problem.integer, start.round(), start)
        if pinned:
            problem = problem.fixed(self._is_shared, start[self._is_shared])
        solver = HighsSolver()
        try:
            return solver.solve_milp(problem, warm_start=start, gap=gap, time_limit_s=time_limit_s)
        except SolverError:  # the window keeps the bound and the schedule that it had
            return None


@dataclass
class _WindowBounds:
    """What is known of some steps' share of the cost."""

    steps: slice
    bound: float
    found: float = -np.inf  # in the best schedule for these steps alone


class LagrangianWindows:
    """Holds an `incumbent` and a `bound` for the relaxation's MILP, as that is now fixed."""

    def __init__(self, relaxation: Relaxation, bound: float, cutoff: float) -> None:
        """`cutoff` is the cost of the best schedule that is known from elsewhere."""
        self.incumbent: Result | None = None
        self.bound = bound
        self.has_failed = False
        self._relaxation = relaxation
        self._cutoff = cutoff
        self._closed_gap = 0.0
        self._deadline = 0.0
        self._reserve_s = 0.0  # for making a schedule of the last windows

    def dive_from(self, values: Floats) -> None:
        """Every incumbent comes from here, as a MILP's binaries may let a little power through."""
        began = time.monotonic()
        result = self._relaxation.fix_and_dive(values)
        self._reserve_s = time.monotonic() - began
        if result is not None and (self.incumbent is None or result.cost < self.incumbent.cost):
            self.incumbent = result

    def run(self, relaxed: Result, duals: Floats, closed_gap: float, time_limit_s: float) -> None:
        """Until the bound is within `closed_gap` of the incumbent's cost, or of the cutoff."""
        self._closed_gap = closed_gap
        self._deadline = time.monotonic() + time_limit_s
        if self.incumbent is not None and self._is_open:
            self._search_windows(*self._tightened(relaxed, duals))
        if self._is_open and self._left_s > WHOLE_LPS * self._relaxation.first_solve_s:
            self._search_whole()

    @property
    def _schedule(self) -> Floats:
        assert self.incumbent is not None
        return self.incumbent.values

    @property
    def _gap(self) -> float:
        cost = np.inf if self.incumbent is None else self.incumbent.cost
        return min(self._cutoff, cost) - self.bound

    @property
    def _left_s(self) -> float:
        return max(self._deadline - self._reserve_s - time.monotonic(), 0.0)

    @property
    def _is_open(self) -> bool:
        return self._gap > self._closed_gap and self._left_s > 0

    def _tightened(self, relaxed: Result, duals: Floats) -> tuple[Result, Floats]:
        """The LP with the switches' rows, if they matter on most days; it takes twice as long."""
        relaxation, solver = self._relaxation, HighsSolver()
        both_run = relaxation.decisions.complementarity_violations(relaxed["flow"]).any(axis=0)
        days = np.unique(np.flatnonzero(both_run) // relaxation.network.day_steps)
        if len(days) > relaxation.tiling.days / 2:
            with suppress(SolverError):
                return solver.solve_lp(relaxation.milp, time_limit_s=self._left_s), solver.duals()
        return relaxed, duals

    def _search_windows(self, relaxed: Result, duals: Floats) -> None:
        relaxation = self._relaxation
        self.bound = max(self.bound, relaxed.cost)
        whole = Decomposition(relaxation, duals)
        shares = whole.step_costs(relaxed.values)
        rest = relaxed.cost - shares.sum()
        cuts = daily_cuts(relaxation.violated_steps(relaxed), relaxation.network.day_steps)
        windows = [_WindowBounds(cut, shares[cut].sum()) for cut in cuts]
        while len(windows) >= FEWEST_WINDOWS and self._is_open:
            gap = self._gap
            self._round(whole, windows)
            self.bound = max(self.bound, float(rest + sum(window.bound for window in windows)))
            windows = _joined(windows, 2 if self._gap < (1 - GOOD_ROUND) * gap else 4)

    def _round(self, whole: Decomposition, windows: list[_WindowBounds]) -> None:
        """Raise the bound of each window that has a part in the gap; then fix-and-optimise it."""
        gap = max(WINDOW_GAP * self._gap, self._closed_gap / 2) / len(windows)
        stitched = self._schedule.copy()
        for window, limit_s in self._in_turn(whole, windows, gap):
            problem = WindowProblem(whole, window.steps)
            if free := problem.solve(self._schedule, gap, limit_s):
                window.bound, window.found = max(window.bound, free.bound), free.cost
                stitched[problem.columns] = free.values
        self.dive_from(stitched)  # the windows' stocks do not meet, but their decisions may suit
        improved = self._schedule.copy()
        for window, limit_s in self._in_turn(whole, windows, gap):
            problem = WindowProblem(whole, window.steps)
            if pinned := problem.solve(improved, gap, limit_s, pinned=True):
                improved[problem.columns] = pinned.values
        self.dive_from(improved)

    def _in_turn(
        self, whole: Decomposition, windows: list[_WindowBounds], gap: float
    ) -> Iterator[tuple[_WindowBounds, float]]:
        """Those that may save more than `gap`, the most first, each with its time limit."""
        costs = whole.step_costs(self._schedule)
        kept_s = (1 - PASS_TIME) * self._left_s
        savings = np.array([costs[w.steps].sum() - max(w.bound, w.found) for w in windows])
        order = np.argsort(-savings, kind="stable")[: (savings > gap).sum()]
        for done, index in enumerate(order):
            left_s = self._left_s - kept_s if kept_s < np.inf else np.inf
            if left_s <= 0:
                return
            yield windows[index], min(max(left_s / (len(order) - done), WINDOW_S), left_s)

    def _search_whole(self) -> None:
        try:
            result = HighsSolver().solve_milp(
                self._relaxation.milp,
                warm_start=None if self.incumbent is None else self.incumbent.values,
                gap=self._closed_gap / 2,
                time_limit_s=self._left_s,
            )
        except SolverError as error:
            self.has_failed = not isinstance(error, TimeLimitError)
            return
        self.bound = max(self.bound, result.bound)
        self.dive_from(result.values)
        self.has_failed = result.status == "optimal" and self._gap > self._closed_gap


def daily_cuts(is_violated: Mask, day_steps: int) -> list[slice]:
    """Windows of about a day, cut as far as can be from the steps whose decisions the LP violates.

    Only away from those are the LP's prices also the MILP's.
    """
    steps, half = len(is_violated), day_steps // 2
    violated = np.concatenate([[-np.inf], np.flatnonzero(is_violated) + 0.5, [np.inf]])
    cuts = [0]
    nearest_first = np.array(sorted(range(-half, half), key=abs))
    for midnight in range(day_steps, steps, day_steps):
        candidates = (midnight + nearest_first).clip(max=steps - 1)  # the last day may be short
        after = np.searchsorted(violated, candidates)
        room = np.minimum(candidates - violated[after - 1], violated[after] - candidates)
        cuts.append(int(candidates[room.clip(max=half).argmax()]))
    return [slice(*ends) for ends in pairwise([*cuts, steps])]


def _joined(windows: list[_WindowBounds], count: int) -> list[_WindowBounds]:
    joined = []
    for first in range(0, len(windows), count):
        group = windows[first : first + count]
        steps = slice(group[0].steps.start, group[-1].steps.stop)
        joined.append(_WindowBounds(steps, sum(window.bound for window in group)))
    return joined


def _integral_stocks(network: Network, levels: Mapping[str, float]) -> list[bool]:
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
