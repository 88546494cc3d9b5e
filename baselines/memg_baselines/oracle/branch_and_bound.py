"""The optimum of an episode of many days, or the best schedule and bound that the time allows.

This is a best-first branch and bound over the rare binaries. One that is decided less than once a
day, such as whether a month reaches a cheaper tier, bears on too many days for any window to see
its worth. The daily decisions of each leaf are left to `LagrangianWindows`.
"""

import heapq
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from memg_baselines.milp.decisions import NEGLIGIBLE
from memg_baselines.milp.highs import HighsSolver, InfeasibleError, SolverError, TimeLimitError
from memg_baselines.milp.plan import MILP_FAILED, WITHIN_GAP, Plan, cost_tolerance, plan_of
from memg_baselines.milp.problem import LinearProblem, Result
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.decomposition import Decomposition, LagrangianWindows, WindowProblem
from memg_baselines.oracle.relaxation import LARGE_LP_COLUMNS, Relaxation, SweepResult, sweep
from memg_baselines.oracle.warm_start import Replay
from memg_env.model.ledger import symbol_values
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

WIDEST_GAP = 1e-4  # of the cost, whatever share of the saving may stay unproven
CLOSED = 0.25  # of the gap that `verified` lets pass
MOST_IN_A_PERIOD = 6  # rare binaries, of which `_choose_by_period` tries every combination
FEWEST_PERIODS = 3  # for fewer, branching is as quick


@dataclass(order=True)
class Node:
    """The LP's optimum once some of the rare binaries are fixed."""

    bound: float
    fixed: dict[int, float] = field(compare=False)
    relaxed: Result = field(compare=False)
    duals: Floats = field(compare=False)


class BranchAndBound:
    def __init__(
        self,
        network: Network,
        tiling: TiledDispatch,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        deadline: float,
        saving_gap: float = 0.0,
    ) -> None:
        """`deadline` is by `time.monotonic`. A small LP and a first schedule may overrun it.

        `saving_gap` is the share of the saving over idle that may stay unproven.
        """
        self._saving_gap = saving_gap
        self._allowed_gap = 0.0  # in money
        self._network, self._series, self._levels = network, series, levels
        self._deadline = deadline
        self._relaxation = Relaxation(network, tiling, series, levels)
        self._open: list[Node] = []  # a heap
        self._bound_of_closed = np.inf  # the lowest of the nodes that are no longer open
        self._incumbent: Result | None = None
        self._closed_gap = np.inf  # a node this near to the incumbent is done with
        self._has_failed = False

    def solve(self, make_replay: Callable[[], Replay]) -> Plan:
        """`make_replay` is called only if the LP's optimum is no schedule."""
        relaxation = self._relaxation
        if relaxation.lp.width < LARGE_LP_COLUMNS:
            relaxed, duals = relaxation.solve()
        else:
            relaxation.deadline = self._deadline
            began = time.monotonic()
            swept = sweep(relaxation, self._deadline)
            solved = self._solve_after_sweep(swept, time.monotonic() - began)
            if solved is None:
                return self._played_sweep(make_replay(), swept)
            relaxed, duals = solved
        if not relaxation.violated_steps(relaxed).any():
            return plan_of(self._network, relaxed)
        began = time.monotonic()
        replay = make_replay()
        self._deadline += time.monotonic() - began  # the kernel may have had to be compiled
        return self._search(Node(relaxed.cost, {}, relaxed, duals), replay)

    def _search(self, root: Node, replay: Replay) -> Plan:
        network = self._network
        relaxed = plan_of(network, root.relaxed)
        if self._saving_gap:
            saving = replay.idle(self._series, self._levels).cost - relaxed.cost
            self._allowed_gap = min(self._saving_gap * saving, WIDEST_GAP * abs(relaxed.cost))
        self._tighten_gap(relaxed)
        self._open = self._first_nodes(root)
        while True:
            self._explore(heapq.heappop(self._open), replay)
            if not self._promising_nodes() or time.monotonic() >= self._deadline:
                break

        bound = min([self._bound_of_closed, *(node.bound for node in self._open)])
        found = []
        if self._incumbent is not None:
            best = plan_of(network, self._incumbent)
            if best.cost - bound <= cost_tolerance(network, self._series, best):
                return replace(best, bound=min(bound, best.cost))
            found += [best, self._played(replay, best)]  # the env may better it
        found.append(self._played(replay, relaxed))
        plan = min(found, key=lambda each: each.cost)
        plan = replace(plan, bound=min(bound, plan.cost), status="time_limit")
        if plan.cost - bound <= cost_tolerance(network, self._series, plan):
            return replace(plan, status="optimal")
        if plan.cost - bound <= self._allowed_gap:
            return replace(plan, status=WITHIN_GAP)
        return replace(plan, status="unproven", reason=MILP_FAILED) if self._has_failed else plan

    def _solve_after_sweep(
        self, swept: SweepResult, sweep_s: float
    ) -> tuple[Result, Floats] | None:
        """The whole LP, if the time allows. Loading it takes about as long as one sweep."""
        if self._left_s < sweep_s / 2:
            return None
        if swept.basis is not None:
            self._relaxation.set_basis(*swept.basis)
        try:
            solved = self._relaxation.solve(self._left_s)
        except TimeLimitError:
            return None
        self._relaxation.first_solve_s += 2 * sweep_s  # a cold solve takes at least that
        return solved

    def _played_sweep(self, replay: Replay, swept: SweepResult) -> Plan:
        """The days that the sweep did not reach are idle."""
        network, columns = self._network, self._relaxation.lp.columns
        plan = plan_of(network, Result(swept.values, np.inf, swept.bound, "time_limit", columns))
        values = symbol_values(network, self._series, plan.record, self._levels)
        actions = plan.actions(network, values)
        actions[swept.days * network.day_steps :] = 0
        played = self._played(replay, replace(plan, played_actions=actions))
        return replace(played, bound=min(swept.bound, played.cost))

    @property
    def _left_s(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def _incumbent_cost(self) -> float:
        return np.inf if self._incumbent is None else self._incumbent.cost

    def _first_nodes(self, root: Node) -> list[Node]:
        """What each period would choose alone, and the root for all other choices."""
        if found := _choose_by_period(self._relaxation, root, self._deadline):
            chosen, others_bound = found
            self._relaxation.fix(chosen)
            with suppress(SolverError):
                relaxed, duals = self._relaxation.solve(self._left_s)
                others = replace(root, bound=max(root.bound, others_bound))
                return sorted([Node(relaxed.cost, chosen, relaxed, duals), others])
        return [root]

    def _promising_nodes(self) -> int:
        """How many open nodes may hold a better schedule than the incumbent."""
        return sum(node.bound < self._incumbent_cost - self._closed_gap for node in self._open)

    def _explore(self, node: Node, replay: Replay) -> None:
        relaxation, values = self._relaxation, node.relaxed.values
        free = [column for column in relaxation.rare_binaries if column not in node.fixed]
        fractions = np.abs(values[free] - values[free].round())
        is_leaf = not (fractions > NEGLIGIBLE).any()
        relaxation.fix(node.fixed)
        windows = LagrangianWindows(relaxation, node.bound, self._incumbent_cost)
        if is_leaf or self._incumbent is None:
            windows.dive_from(self._warm_start(node, replay))
            self._keep(windows.incumbent)
        if not is_leaf:
            self._branch(node, free[fractions.argmax()])
            return
        share_s = self._left_s / (1 + self._promising_nodes())
        windows.run(node.relaxed, node.duals, self._closed_gap, share_s)
        self._keep(windows.incumbent)
        self._bound_of_closed = min(self._bound_of_closed, windows.bound)
        self._has_failed |= windows.has_failed

    def _warm_start(self, node: Node, replay: Replay) -> Floats:
        """The LP's values, with the flows that the env makes of them if they are no schedule."""
        network, values = self._network, node.relaxed.values.copy()
        if self._relaxation.violated_steps(node.relaxed).any():
            played = self._played(replay, plan_of(network, node.relaxed))
            self._tighten_gap(played)
            values[node.relaxed.columns["flow"]] = played.flow_array(network)
        return values

    def _branch(self, node: Node, column: int) -> None:
        for value in (0.0, 1.0):
            fixed = node.fixed | {column: value}
            self._relaxation.fix(fixed)
            try:
                relaxed, duals = self._relaxation.solve(self._left_s)
            except InfeasibleError:
                continue
            except SolverError as error:
                self._bound_of_closed = min(self._bound_of_closed, node.bound)
                self._has_failed |= not isinstance(error, TimeLimitError)
            else:
                bound = max(relaxed.cost, node.bound)
                heapq.heappush(self._open, Node(bound, fixed, relaxed, duals))

    def _keep(self, schedule: Result | None) -> None:
        if schedule is not None and schedule.cost < self._incumbent_cost:
            self._incumbent = schedule
            self._tighten_gap(plan_of(self._network, schedule))

    def _tighten_gap(self, plan: Plan) -> None:
        """The tolerance is a share of the turnover, and the LP's may be far above a schedule's."""
        tolerance = cost_tolerance(self._network, self._series, plan)
        self._closed_gap = min(self._closed_gap, max(CLOSED * tolerance, self._allowed_gap))

    def _played(self, replay: Replay, plan: Plan) -> Plan:
        return replay.warm_start(self._series, self._levels, plan)


def _choose_by_period(
    relaxation: Relaxation, root: Node, deadline: float
) -> tuple[dict[int, float], float] | None:
    """A value for each rare binary, and a bound for all schedules that choose otherwise.

    Branching on those of twelve months takes thousands of nodes. But months hardly depend on each
    other, so each is solved alone, as a window, under every combination of its own few. It returns
    None if the periods cannot be taken apart in time.
    """
    flow_columns = relaxation.milp.columns["flow"]
    flow, step = np.nonzero(np.isin(flow_columns, relaxation.rare_binaries))
    ends, counts = np.unique(step, return_counts=True)
    if len(ends) < FEWEST_PERIODS or counts.max() > MOST_IN_A_PERIOD:
        return None
    whole = Decomposition(relaxation, root.duals, _with_restarts_fixed(relaxation.milp))
    bound = root.relaxed.cost - whole.step_costs(root.relaxed.values).sum()
    margin = np.inf  # the least by which any period's second-best combination is dearer
    cuts = [0, *(ends[:-1] + 1), flow_columns.shape[1]]
    chosen: dict[int, float] = {}
    for index, end in enumerate(ends):
        binaries = flow_columns[flow[step == end], end].tolist()
        window = WindowProblem(whole, slice(*cuts[index : index + 2]))
        try:
            costs = _costs_of_combinations(window, binaries, deadline)
        except SolverError:  # also where a stock that outlasts its period leaves it unbounded
            return None
        best, second, *_ = sorted(costs, key=costs.__getitem__)
        if costs[best] == np.inf:
            return None
        bound += costs[best]
        margin = min(margin, costs[second] - costs[best])
        chosen |= zip(binaries, best, strict=True)
    return chosen, float(bound + margin)


def _costs_of_combinations(
    window: WindowProblem, binaries: list[int], deadline: float
) -> dict[tuple[float, ...], float]:
    """The optimum of the window's LP under each setting of these columns of the whole."""
    solver, columns = HighsSolver(), window.columns.searchsorted(binaries)
    costs = {}
    for combination in product((0.0, 1.0), repeat=len(columns)):
        lp, left_s = window.problem.fixed(columns, combination), deadline - time.monotonic()
        try:
            costs[combination] = solver.solve_lp(lp, warm=True, time_limit_s=left_s).cost
        except InfeasibleError:
            costs[combination] = np.inf
    return costs


def _with_restarts_fixed(milp: LinearProblem) -> LinearProblem:
    """A stock that starts anew has a known level, which a window's own copy of it must keep."""
    row, column, numbers = milp.pattern.entry_row, milp.pattern.entry_column, milp.numbers
    is_used = numbers.entries != 0
    uses = np.bincount(row[is_used], minlength=milp.height)
    fixes_one_column = (uses == 1) & (numbers.row_lower == numbers.row_upper)
    is_restart = is_used & fixes_one_column[row] & np.isin(column, milp.columns["stock"])
    levels = numbers.row_lower[row[is_restart]] / numbers.entries[is_restart]
    return milp.fixed(column[is_restart], levels)
