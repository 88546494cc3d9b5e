"""Closing a long MILP's gap in rounds: windows of a day, then longer ones, then the whole."""

import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from memg_baselines.optimize.decomposition import Decomposition, Span, Window, daily_cuts, joined
from memg_baselines.optimize.highs import Highs, Result, SolverError
from memg_baselines.optimize.relaxation import Relaxation
from memg_env.utils.array_types import Floats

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
