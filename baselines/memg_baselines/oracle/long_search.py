"""The optimum of an episode of many days, or the best schedule and bound that the time allows."""

import heapq
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from memg_baselines.milp.matrix import Numbers
from memg_baselines.milp.old_highs import (
    Highs,
    InfeasibleError,
    Result,
    SolverError,
    TimeLimitError,
)
from memg_baselines.milp.plan import NEGLIGIBLE, Plan, broken_choice, plan_of, rounding_of
from memg_baselines.milp.tiling import TiledMatrix
from memg_baselines.oracle.decomposition import Decomposition, Rounds, Window
from memg_baselines.oracle.relaxation import Relaxation, Swept, sweep
from memg_baselines.oracle.warm_start import played_start
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats

# Deciding the rare binaries period by period.
#
# Branching on those of twelve months takes a tree of thousands of cases. But months hardly depend
# on
# each other, so each is solved alone, as a window, under every combination of its own few.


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

    def solve(self, playback: Callable[[], RolloutModel]) -> Plan:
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

    def _played_sweep(self, env: RolloutModel, swept: Swept) -> Plan:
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

    def _explore(self, case: Case, env: RolloutModel, closed_gap: float) -> None:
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

    def _guide(self, case: Case, env: RolloutModel) -> Floats:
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

    def _played(self, env: RolloutModel, guide: Plan) -> Plan:
        return played_start(self._network, env, self._series, self._levels, guide)

    def _plan(self, result: Result) -> Plan:
        return plan_of(self._network, result, self._matrix.flow_columns, self._matrix.stock_columns)
