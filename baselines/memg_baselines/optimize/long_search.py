"""The optimum of an episode of many days, or the best schedule and bound that the time allows."""

import heapq
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from memg_baselines.optimize.highs import InfeasibleError, Result, SolverError, TimeLimitError
from memg_baselines.optimize.periods import choose_by_period
from memg_baselines.optimize.plan import NEGLIGIBLE, Plan, broken_choice, plan_of, rounding_of
from memg_baselines.optimize.relaxation import Relaxation
from memg_baselines.optimize.rounds import Rounds
from memg_baselines.optimize.start import played_start
from memg_baselines.optimize.sweeps import Swept, sweep
from memg_baselines.optimize.tiling import TiledMatrix
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.simulator.what_if import Playback
from memg_env.utils.array_types import Floats

LARGE_LP_COLUMNS = 100_000  # one with fewer takes a second or two
CLOSED = 0.25  # of the gap that `confirmed` lets pass


@dataclass(order=True)
class Case:
    """The LP's optimum once some of the rare binaries are fixed."""

    bound: float
    fixed: dict[int, float] = field(compare=False)
    relaxed: Result = field(compare=False)
    duals: Floats = field(compare=False)


class LongSearch:
    """Branches on the rare binaries, and leaves the daily ones of each case to `Rounds`.

    A binary that is decided less than once a day, such as whether a month reaches a cheaper tier,
    bears on too many days for any window to see its worth.
    """

    def __init__(
        self,
        network: Network,
        matrix: TiledMatrix,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        deadline: float,
    ) -> None:
        """`deadline` is by `time.monotonic`. A small LP and a first schedule may overrun it."""
        self._network, self._matrix, self._series, self._levels = network, matrix, series, levels
        self._deadline = deadline
        self._relaxation = Relaxation(network, matrix, series, levels)
        self._open: list[Case] = []  # a heap
        self._bound_of_done = np.inf
        self._best: Result | None = None
        self._has_failed = False

    def solve(self, playback: Callable[[], Playback]) -> Plan:
        if len(self._matrix.integer) < LARGE_LP_COLUMNS:
            relaxed, duals = self._relaxation.solve()
        else:
            began, self._relaxation.deadline = time.monotonic(), self._deadline
            swept = sweep(self._relaxation, self._deadline)
            if (solved := self._solved_from(swept, time.monotonic() - began)) is None:
                return self._played_sweep(playback(), swept)
            relaxed, duals = solved
        plan = self._plan(relaxed)
        if not broken_choice(self._network, plan.flows, slice(None)):
            return plan
        closed_gap = CLOSED * rounding_of(self._network, self._series, plan)
        began = time.monotonic()
        env = playback()
        self._deadline += time.monotonic() - began  # the kernel may have had to be compiled
        self._open = self._first_cases(Case(relaxed.cost, {}, relaxed, duals))
        while True:
            self._explore(heapq.heappop(self._open), env, closed_gap)
            if not self._rivals(closed_gap) or time.monotonic() >= self._deadline:
                break

        bound = min([self._bound_of_done, *(case.bound for case in self._open)])
        if self._best is not None and self._best.cost - bound <= closed_gap:
            return self._plan(self._best._replace(bound=min(bound, self._best.cost)))
        found = [self._played(env, plan)]
        if self._best is not None:  # the env may better it
            found = [best := self._plan(self._best), self._played(env, best), *found]
        plan = min(found, key=lambda each: each.cost)
        plan = replace(plan, bound=min(bound, plan.cost), status="time_limit")
        if self._has_failed:
            return replace(plan, status="unproven", doubt="the solver failed on the MILP")
        return plan

    def _solved_from(self, swept: Swept, sweep_s: float) -> tuple[Result, Floats] | None:
        """The whole LP, if the time allows. Loading it takes about as long as one sweep."""
        if self._deadline - time.monotonic() < sweep_s / 2:
            return None
        if swept.is_basic is not None:
            self._relaxation.start_from(swept.is_basic)
        began = time.monotonic()
        try:
            solved = self._relaxation.solve(self._deadline - began)
        except TimeLimitError:
            return None
        self._relaxation.first_solve_s += 2 * sweep_s  # a cold solve takes at least that
        return solved

    def _played_sweep(self, env: Playback, swept: Swept) -> Plan:
        """The days that the sweep did not reach are idle."""
        guide = self._plan(Result(swept.values, np.inf, swept.bound, "time_limit"))
        values = symbol_values(self._network, self._series, guide.record, self._levels)
        actions = guide.actions(self._network, values)
        actions[swept.days * self._network.day_steps :] = 0
        plan = self._played(env, replace(guide, played_actions=actions))
        return replace(plan, bound=min(swept.bound, plan.cost))

    @property
    def _cost(self) -> float:
        return np.inf if self._best is None else self._best.cost

    def _first_cases(self, root: Case) -> list[Case]:
        """What each period would choose alone, and the root for all other choices."""
        if found := choose_by_period(self._relaxation, root.relaxed, root.duals, self._deadline):
            chosen, others_bound = found
            self._relaxation.fix(chosen)
            with suppress(SolverError):
                relaxed, duals = self._relaxation.solve(self._deadline - time.monotonic())
                others = replace(root, bound=max(root.bound, others_bound))
                return sorted([Case(relaxed.cost, chosen, relaxed, duals), others])
        return [root]

    def _rivals(self, closed_gap: float) -> int:
        """How many open cases may hold a better schedule."""
        return sum(case.bound < self._cost - closed_gap for case in self._open)

    def _explore(self, case: Case, env: Playback, closed_gap: float) -> None:
        relaxation, values = self._relaxation, case.relaxed.values
        free = [column for column in relaxation.rare_binaries if column not in case.fixed]
        split = np.abs(values[free] - values[free].round())
        is_settled = not (split > NEGLIGIBLE).any()
        relaxation.fix(case.fixed)
        rounds = Rounds(relaxation, case.bound, closed_gap, to_beat=self._cost)
        if is_settled or self._best is None:
            rounds.follow(self._guide(case, env))
            self._keep(rounds.best)
        if not is_settled:
            self._branch(case, free[split.argmax()])
            return
        share_s = (self._deadline - time.monotonic()) / (1 + self._rivals(closed_gap))
        rounds.run(case.relaxed, case.duals, share_s)
        self._keep(rounds.best)
        self._bound_of_done = min(self._bound_of_done, rounds.bound)
        self._has_failed |= rounds.has_failed

    def _guide(self, case: Case, env: Playback) -> Floats:
        """The LP's schedule, with the flows that the env makes of it if it breaks a choice."""
        values = case.relaxed.values.copy()
        if self._relaxation.broken_steps(values).any():
            played = self._played(env, self._plan(case.relaxed))
            values[self._matrix.flow_columns] = list(played.flows.values())
        return values

    def _branch(self, case: Case, column: int) -> None:
        for value in (0.0, 1.0):
            self._relaxation.fix(fixed := case.fixed | {column: value})
            try:
                relaxed, duals = self._relaxation.solve(self._deadline - time.monotonic())
            except InfeasibleError:
                continue
            except SolverError:
                self._bound_of_done = min(self._bound_of_done, case.bound)
                self._has_failed |= time.monotonic() < self._deadline
            else:
                bound = max(relaxed.cost, case.bound)
                heapq.heappush(self._open, Case(bound, fixed, relaxed, duals))

    def _keep(self, schedule: Result | None) -> None:
        if schedule is not None and schedule.cost < self._cost:
            self._best = schedule

    def _played(self, env: Playback, guide: Plan) -> Plan:
        return played_start(self._network, env, self._series, self._levels, guide)

    def _plan(self, result: Result) -> Plan:
        return plan_of(self._network, result, self._matrix.flow_columns, self._matrix.stock_columns)
