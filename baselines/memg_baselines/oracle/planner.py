"""The dispatch model, built once and re-solved for new series."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.dispatch import RelaxFirstSolver, starting_at
from memg_baselines.milp.highs import SolverError
from memg_baselines.milp.model import build_model
from memg_baselines.milp.plan import MILP_FAILED, Plan, cost_tolerance, plan_of
from memg_baselines.milp.problem import LinearProblem, Result
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.branch_and_bound import BranchAndBound
from memg_baselines.oracle.dynamic_programming import best_decisions
from memg_baselines.oracle.relaxation import Relaxation
from memg_baselines.oracle.warm_start import Replay
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

# A day's search is short and starts from a played schedule. Restarts and the heuristics that solve
# smaller MILPs would take most of its time.
DAY_OPTIONS: dict[str, Any] = {
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}


class Planner:
    """Solves the LP relaxation first, and the MILP only if that violates an on/off decision.

    The MILP's warm start is what the env makes of the relaxation's actions. An episode of several
    days goes to `BranchAndBound`. Before either, a plant with a single store tries its dynamic
    program.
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
        saving_gap: float = 0.0,
    ) -> Plan:
        """The plan begins with the observed `stocks`, or else with the initial ones."""
        network = self._network
        limit_s = self._time_limit_s if time_limit_s is None else time_limit_s
        levels = network.initial_levels if stocks is None else network.observed(stocks)
        if self._steps > network.day_steps:
            return self._solve_days(series, levels, time.monotonic() + limit_s, saving_gap)
        return self._solve_day(series, levels, limit_s)

    def _solve_days(
        self,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        deadline: float,
        saving_gap: float,
    ) -> Plan:
        first = self._by_dynamic_programming(series, levels, deadline - time.monotonic())
        if first and first.status == "optimal":
            return first
        search = BranchAndBound(self._network, self._tiling, series, levels, deadline, saving_gap)
        plan = search.solve(lambda: self._replay)
        if first is None or plan.status == "optimal":
            return plan
        best = min(first, plan, key=lambda each: each.cost)
        bound = min(max(first.bound, plan.bound), best.cost)
        return replace(best, bound=bound, status=plan.status, reason=plan.reason)

    def _by_dynamic_programming(
        self, series: Mapping[str, Floats], levels: Mapping[str, float], limit_s: float
    ) -> Plan | None:
        """The LP's optimum under its on/off decisions. Vast penalties blunt its bound."""
        network = self._network
        if (found := best_decisions(network, series, levels, self._steps, limit_s)) is None:
            return None
        relaxation = Relaxation(network, self._tiling, series, levels)
        values = np.zeros(relaxation.milp.width)
        values[relaxation.milp.columns["flow"]] = found.flows
        if (result := relaxation.fix_and_dive(values)) is None:
            return None
        plan = replace(plan_of(network, result), bound=min(found.bound, result.cost))
        gap, tolerance = plan.cost - found.bound, cost_tolerance(network, series, plan)
        if gap < -tolerance:  # rounding has spoilt it
            return None
        return plan if gap <= tolerance else replace(plan, status="unproven")

    def _solve_day(
        self, series: Mapping[str, Floats], levels: Mapping[str, float], limit_s: float
    ) -> Plan:
        network, solver = self._network, self._solver
        parameters = network.with_corridors(series)
        values = np.ravel([parameters[name] for name in network.parameter_names])
        relaxed = solver.solve_relaxation(starting_at(solver.relaxation(values), levels))
        if solver.is_feasible(relaxed):
            return plan_of(network, relaxed)
        plan = self._by_dynamic_programming(series, levels, limit_s)
        if plan and plan.status == "optimal":
            return plan

        played = self._replay.warm_start(series, levels, plan_of(network, relaxed))
        plan = self._solve_milp(starting_at(solver.milp(values), levels), relaxed, played, limit_s)
        if plan.status == "optimal":
            return plan
        played = self._replay.warm_start(series, levels, plan)  # the env may better it
        if played.cost >= plan.cost:
            return plan
        bound = min(plan.bound, played.cost)
        return replace(played, bound=bound, status=plan.status, reason=plan.reason)

    def _solve_milp(
        self, milp: LinearProblem, relaxed: Result, played: Plan, limit_s: float
    ) -> Plan:
        """From the best schedule that makes the on/off decisions of a played one."""
        network, solver = self._network, self._solver
        incumbent = self._with_decisions_of(milp, played.flow_array(network))
        warm_start = None if incumbent is None else incumbent.values
        try:
            result = self._with_lazy_switches(milp, relaxed, warm_start, limit_s)
        except SolverError:
            plan = played if incumbent is None else plan_of(network, incumbent)
            return replace(plan, bound=played.bound, status="unproven", reason=MILP_FAILED)

        # A binary within tolerance lets power through, and a stopped search may break a switch.
        is_feasible = solver.is_feasible(result)
        polished = result if is_feasible else self._with_decisions_of(milp, result["flow"])
        plan = plan_of(network, polished or result)
        if result.status != "optimal" and (polished is None or played.cost < plan.cost):
            plan = played
        bound = min(max(result.bound, played.bound), plan.cost)
        return replace(plan, bound=bound, status=result.status)

    def _with_lazy_switches(
        self, milp: LinearProblem, result: Result, warm_start: Floats | None, limit_s: float
    ) -> Result:
        """Constraint generation: a switch's binaries are whole only once a solution has broken it.

        Each round is a relaxation of the MILP, so an optimum that breaks none is the MILP's own.
        """
        solver, deadline = self._solver, time.monotonic() + limit_s
        switches = milp.columns["switch"]
        broken = solver.decisions.complementarity_violations
        is_enforced = broken(result["flow"]).any(axis=1)
        while True:
            integer = milp.integer.copy()
            integer[switches[~is_enforced]] = False
            result = solver.milp_solver.solve_milp(
                replace(milp, integer=integer),
                warm_start=warm_start,
                time_limit_s=deadline - time.monotonic(),
            )
            is_new = broken(result["flow"]).any(axis=1) & ~is_enforced
            if result.status != "optimal" or not is_new.any():
                return result
            is_enforced |= is_new

    def _with_decisions_of(self, milp: LinearProblem, flows: Floats) -> Result | None:
        values = np.zeros(milp.width)
        values[milp.columns["flow"]] = flows.round()
        values[milp.columns["switch"]] = self._solver.decisions.first_runs(flows)
        try:
            return self._solver.milp_solver.solve_lp(milp.fixed(milp.integer, values[milp.integer]))
        except SolverError:  # they were feasible only within some tolerance
            return None

    @cached_property
    def _solver(self) -> RelaxFirstSolver:
        with PauseGC():  # collections take a third of the time, and find nothing
            model = build_model(self._network, self._steps)
        return RelaxFirstSolver(model, self._network, list(model.series.values()), **DAY_OPTIONS)

    @cached_property
    def _tiling(self) -> TiledDispatch:
        return TiledDispatch(self._network, self._steps)

    @cached_property
    def _replay(self) -> Replay:
        return Replay(self._network, self._steps)
