"""The dispatch model, built once and re-solved for new series."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.dispatch import RelaxFirstSolver, starting_at
from memg_baselines.milp.highs import SolverError
from memg_baselines.milp.model import build_model
from memg_baselines.milp.plan import MILP_FAILED, Plan, plan_of
from memg_baselines.milp.problem import LinearProblem, Result
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.branch_and_bound import BranchAndBound
from memg_baselines.oracle.warm_start import Replay
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


class Planner:
    """Solves the LP relaxation first, and the MILP only if that violates an on/off decision.

    The MILP's warm start is what the env makes of the relaxation's actions. An episode of several
    days goes to `BranchAndBound`.
    """

    def __init__(self, network: Network, steps: int, time_limit_s: float = 60.0) -> None:
        self._network = network
        self._steps = steps
        self._time_limit_s = time_limit_s

    def solve(
        self,
        series: Mapping[str, Floats],
        stocks: Mapping[str, float] | None = None,
        time_limit_s: float | None = None,
    ) -> Plan:
        """The plan begins with the observed `stocks`, or else with the initial ones."""
        network = self._network
        limit_s = self._time_limit_s if time_limit_s is None else time_limit_s
        levels = network.initial_levels if stocks is None else network.observed(stocks)
        if self._steps <= network.day_steps:
            return self._solve_day(series, levels, limit_s)
        deadline = time.monotonic() + limit_s
        search = BranchAndBound(network, self._tiling, series, levels, deadline)
        return search.solve(lambda: self._replay)

    def _solve_day(
        self, series: Mapping[str, Floats], levels: Mapping[str, float], limit_s: float
    ) -> Plan:
        network, solver = self._network, self._solver
        parameters = network.with_corridors(series)
        values = np.ravel([parameters[name] for name in network.parameter_names])
        relaxed = solver.solve_relaxation(starting_at(solver.relaxation(values), levels))
        if solver.is_feasible(relaxed):
            return plan_of(network, relaxed)

        played = self._replay.warm_start(series, levels, plan_of(network, relaxed))
        plan = self._solve_milp(starting_at(solver.milp(values), levels), played, limit_s)
        if plan.status == "optimal":
            return plan
        played = self._replay.warm_start(series, levels, plan)  # the env may better it
        if played.cost >= plan.cost:
            return plan
        bound = min(plan.bound, played.cost)
        return replace(played, bound=bound, status=plan.status, reason=plan.reason)

    def _solve_milp(self, milp: LinearProblem, played: Plan, limit_s: float) -> Plan:
        """From the best schedule that makes the on/off decisions of a played one."""
        network, solver = self._network, self._solver
        flows, values = played.flow_array(network), np.zeros(milp.width)
        values[milp.columns["flow"]] = flows
        values[milp.columns["switch"]] = solver.decisions.first_runs(flows)
        incumbent = self._with_integers_fixed(milp, values)
        warm_start = None if incumbent is None else incumbent.values
        try:
            result = solver.milp_solver.solve_milp(
                milp, warm_start=warm_start, time_limit_s=limit_s
            )
        except SolverError:
            plan = played if incumbent is None else plan_of(network, incumbent)
            return replace(plan, bound=played.bound, status="unproven", reason=MILP_FAILED)

        polished = None
        if not solver.is_feasible(result):  # a binary within tolerance lets some power through
            polished = self._with_integers_fixed(milp, result.values.round())
        plan = plan_of(network, polished or result)
        if result.status != "optimal" and played.cost < plan.cost:
            plan = played
        bound = min(max(result.bound, played.bound), plan.cost)
        return replace(plan, bound=bound, status=result.status)

    def _with_integers_fixed(self, milp: LinearProblem, values: Floats) -> Result | None:
        try:
            return self._solver.milp_solver.solve_lp(milp.fixed(milp.integer, values[milp.integer]))
        except SolverError:  # they were feasible only within some tolerance
            return None

    @cached_property
    def _solver(self) -> RelaxFirstSolver:
        with PauseGC():  # collections take a third of the time, and find nothing
            model = build_model(self._network, self._steps)
        return RelaxFirstSolver(model, self._network, list(model.series.values()))

    @cached_property
    def _tiling(self) -> TiledDispatch:
        return TiledDispatch(self._network, self._steps)

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self._network, self._steps)
