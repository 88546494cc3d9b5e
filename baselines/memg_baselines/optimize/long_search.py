"""The optimum of an episode of many days, or the best schedule and bound that the time allows."""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from memg_baselines.optimize.decomposition import (
    Decomposition,
    Span,
    Window,
    daily_cuts,
    joined,
    whole_stocks,
)
from memg_baselines.optimize.highs import Highs, Result, SolverError
from memg_baselines.optimize.plan import Plan, broken_choice, rounding_of
from memg_baselines.optimize.relaxation import Relaxation
from memg_baselines.optimize.start import played_start
from memg_baselines.optimize.tiling import TiledMatrix
from memg_env.array_types import Floats
from memg_env.model.network import Network
from memg_env.simulator.what_if import Playback

CLOSED = 0.25  # of the gap that `confirmed` lets pass
WINDOW_GAP = 0.03  # of the present gap: what one round's windows may leave between them
GOOD_ROUND = 0.25  # of the gap; after a round that closes less, windows grow faster
FEWEST_WINDOWS = 5  # fewer take about as long as the whole
WHOLE_LPS = 10  # the whole MILP yields nothing in less time than this many of its LPs
PASS_TIME = 0.6  # of the time left: what one pass over the windows may take
WINDOW_S = 1.0  # in less, a hard window yields nothing


class LongSearch:
    """One solve, in rounds: the LP, then windows of a day, then ever longer ones."""

    def __init__(
        self,
        network: Network,
        matrix: TiledMatrix,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        deadline: float,
    ) -> None:
        """`deadline` is by `time.monotonic`. The first LP and a first schedule may overrun it."""
        self._network, self._matrix, self._series, self._levels = network, matrix, series, levels
        self._deadline = deadline
        numbers = self._numbers = matrix.numbers(series)
        opening = matrix.initial_columns
        numbers.column_lower[opening] = numbers.column_upper[opening] = list(levels.values())
        self._typical_cost = network.typical_price * network.typical_kw * network.step_hours
        self._relaxation = Relaxation(network, matrix, numbers, self._typical_cost)
        self._best: Result | None = None
        self._bound = -np.inf
        self._closed_gap = 0.0
        self._reserve_s = 0.0  # for making a schedule of the last windows

    def solve(self, playback: Callable[[], Playback]) -> Plan:
        began = time.monotonic()
        relaxed, duals = self._relaxation.solve()
        lp_s = time.monotonic() - began
        plan, self._bound = self._plan(relaxed), relaxed.cost
        if not broken_choice(self._network, plan.flows, slice(None)):
            return plan
        self._closed_gap = CLOSED * rounding_of(self._network, self._series, plan)
        began = time.monotonic()
        env = playback()
        self._deadline += time.monotonic() - began  # the kernel may have had to be compiled
        played = played_start(self._network, env, self._series, self._levels, plan)
        guide = relaxed.values.copy()
        guide[self._matrix.flow_columns] = list(played.flows.values())
        self._follow(guide)
        if self._best is not None and self._is_open:
            self._search_windows(*self._tightened(relaxed, duals))
        has_failed = self._is_open and self._left_s > WHOLE_LPS * lp_s and not self._search_whole()

        if self._gap <= self._closed_gap:
            status = "optimal"
        else:
            status = "unproven" if has_failed else "time_limit"
        plan = played if self._best is None else self._plan(self._best)
        if status != "optimal":  # the env may better it
            again = played_start(self._network, env, self._series, self._levels, plan)
            plan = min(plan, played, again, key=lambda each: each.cost)
        doubt = "the solver failed on the MILP" if status == "unproven" else ""
        return replace(plan, bound=min(self._bound, plan.cost), status=status, doubt=doubt)

    @property
    def _cost(self) -> float:
        return np.inf if self._best is None else self._best.cost

    @property
    def _schedule(self) -> Floats:
        assert self._best is not None
        return self._best.values

    @property
    def _gap(self) -> float:
        return self._cost - self._bound

    @property
    def _left_s(self) -> float:
        return max(self._deadline - self._reserve_s - time.monotonic(), 0.0)

    @property
    def _is_open(self) -> bool:
        return self._gap > self._closed_gap and self._left_s > 0

    def _tightened(self, relaxed: Result, duals: Floats) -> tuple[Result, Floats]:
        """The LP with the switches' rows, if they matter on most days; it takes twice as long."""
        matrix, highs = self._matrix, self._highs()
        is_broken = self._relaxation.broken_switches(relaxed.values).reshape(matrix.days, -1)
        if is_broken.any(axis=1).mean() > 0.5:
            with suppress(SolverError):
                none = np.zeros_like(matrix.integer)
                return highs.solve(self._numbers, none, lp_limit_s=self._left_s), highs.duals()
        return relaxed, duals

    def _search_windows(self, relaxed: Result, duals: Floats) -> None:
        self._bound = max(self._bound, relaxed.cost)
        counts = whole_stocks(self._network, self._levels)
        whole = Decomposition(self._matrix, self._numbers, duals, self._typical_cost, counts)
        shares = whole.step_costs(relaxed.values)
        rest = relaxed.cost - shares.sum()
        cuts = daily_cuts(self._relaxation.broken_steps(relaxed.values), self._network.day_steps)
        spans = [Span(cut, shares[cut].sum()) for cut in cuts]
        while len(spans) >= FEWEST_WINDOWS and self._is_open:
            gap = self._gap
            self._round(whole, spans)
            self._bound = max(self._bound, float(rest + sum(span.bound for span in spans)))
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
        self._follow(stitched)  # the windows' stocks do not meet, but their choices may suit
        mended = self._schedule.copy()
        for span, limit_s in self._in_turn(whole, spans, gap):
            window = Window(whole, span.steps)
            if pinned := window.solve(mended, gap, limit_s, pinned=True):
                mended[window.columns] = pinned.values
        self._follow(mended)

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

    def _search_whole(self) -> bool:
        """Whether the solver gave an answer that holds."""
        start = self._best and self._best.values
        try:
            result = self._highs().solve(
                self._numbers, self._matrix.integer, start=start, gap=self._closed_gap / 2
            )
        except SolverError:
            return False
        self._bound = max(self._bound, result.bound)
        self._follow(result.values)
        return result.status != "optimal" or self._gap <= self._closed_gap

    def _follow(self, guide: Floats) -> None:
        """Every schedule comes from here, as a MILP's binaries may let a little power through."""
        began = time.monotonic()
        result = self._relaxation.following(guide)
        self._reserve_s = time.monotonic() - began
        if result is not None and result.cost < self._cost:
            self._best = result

    def _highs(self) -> Highs:
        return Highs(self._matrix, self._left_s, self._matrix.sizes, self._typical_cost)

    def _plan(self, result: Result) -> Plan:
        network, matrix = self._network, self._matrix
        floor = [[-np.inf if flow.fixed else 0.0] for flow in network.flows.values()]
        flows = result.values[matrix.flow_columns].clip(min=floor)
        return Plan(
            dict(zip(network.flows, flows, strict=True)),
            dict(zip(network.stocks, result.values[matrix.stock_columns], strict=True)),
            result.cost,
            result.bound,
            result.status,
        )
