"""The LP of a controller's days ahead, re-solved in each step and for each on/off decision."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.dispatch import DispatchMatrix
from memg_baselines.milp.highs import HighsSolver, SolverError
from memg_baselines.milp.model import (
    build_scenario_model,
    tighten_switches,
)
from memg_baselines.mpc.day_lp import target_columns
from memg_baselines.mpc.shrinking_solver import ShrinkingSolver
from memg_baselines.mpc.tie_breaking import TieBreakingCosts
from memg_baselines.mpc.value_function import CutRows, Cuts, Layout, flat_terms
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

# A limit of nodes and not of time, so that results are the same on any machine.
MILP_OPTIONS = {
    "mip_max_nodes": 50,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_feasibility_tolerance": 1e-6,
}


class Shape(NamedTuple):
    """All that takes another LP."""

    steps: int  # from the start of today
    probabilities: tuple[float, ...]  # of the scenarios
    layout: Layout  # of the value function


class PlanInputs(NamedTuple):
    """What a plan is made on, besides the present levels."""

    series: Mapping[str, Floats]  # each [step] or [scenario, step]
    values: Sequence[Sequence[Cuts]]  # each scenario's value function
    first_levels: Mapping[str, float]  # of the episode, from which its end is priced
    is_last: bool  # whether the plan ends with the episode
    end_prices: Mapping[str, Floats]  # those that do not follow from `series` alone


class RelaxedSolution(NamedTuple):
    """A solution of the LP, which may leave a binary fractional or run both sides of a switch."""

    flows: Floats  # [scenario, flow, step]
    stocks: Floats  # [scenario, stock, step], before each step and after the last
    fixed: Floats  # what was asked of the flows
    cost: float  # with the tie-breaking costs


class HorizonLP:
    """A two-stage stochastic LP that begins with today, and drops each step once it has passed.

    Non-anticipativity holds for the present step alone: the scenarios share its decisions, and no
    others. `shape` is that of the flows, [scenario, flow, step].
    """

    def __init__(self, network: Network, shape: Shape, is_tight: bool) -> None:
        """If it `is_tight`, a switch's sides share each step's time; otherwise both run freely."""
        self._network, self._unpriced = network, replace(network, end_pricing=None)
        steps, probabilities, self._layout = shape
        scenarios = len(probabilities)
        self._cuts = [CutRows(network, shape.layout) for _ in probabilities]
        with PauseGC():  # collections take a third of the time, and find nothing
            model = build_scenario_model(network, steps, scenarios)
            blocks = list(model.scenario.values())
            for block in blocks:
                if is_tight:
                    tighten_switches(block, network)
                else:
                    block.switches.deactivate()
        given = [b.series[n, t] for n in network.parameter_names for b in blocks for t in b.steps]
        given += [level for block in blocks for level in block.initial_level.values()]
        for cuts, block in zip(self._cuts, blocks, strict=True):
            given += cuts.add_to(block)
        matrix = self._matrix = DispatchMatrix(model, network, given, model.scenario)
        self.shape = scenarios, len(network.flows), steps
        self._solver = ShrinkingSolver()
        self._tie_breaking = TieBreakingCosts(network, matrix.variables, scenarios)
        self._targets = target_columns(matrix, network)
        named = matrix.named_columns
        self._flows = named["flow"]
        self._stocks = np.concatenate([named["initial"][..., None], named["stock"]], axis=-1)

        # The first and the last present step in which each row is kept.
        rows = matrix.constraints
        self._last_use = np.array([row.index()[-1] for row in rows])
        is_shared = np.array([row.parent_component() is model.non_anticipativity for row in rows])
        self._first_use = np.where(is_shared, self._last_use, 0)

        self._column_step = np.array([column.index()[-1] for column in matrix.variables])
        self._scenario_weight = np.ones(len(matrix.variables))
        for block, probability in zip(blocks, probabilities, strict=True):
            own = block.component_data_objects(pyo.Var, active=True)
            self._scenario_weight[matrix.columns(own)] = scenarios * probability
        self.is_warm = False  # whether the next solve starts from the last; only within a day

    def warm_up(self, day: Mapping[str, Floats]) -> None:
        """Each day's first solve will start from the optimum of this typical one."""
        network, steps = self._network, self.shape[2]
        series = {name: np.resize(values, steps) for name, values in day.items()}
        values = [flat_terms(self._layout)] * self.shape[0]
        inputs = PlanInputs(series, values, network.initial_levels, not self._layout, {})
        self.update(inputs, 0, network.initial_levels)
        with suppress(SolverError):
            self.solve(np.full(self.shape, np.nan))
            self._solver.remember_basis()
        self.is_warm = False

    def update(self, inputs: PlanInputs, now: int, levels: Mapping[str, float]) -> None:
        """Plan from step `now` and these `levels`."""
        network = self._network if inputs.is_last else self._unpriced
        scenarios, _, steps = self.shape
        series = {**network.with_corridors(inputs.series, now, levels), **inputs.end_prices}
        values = np.empty((len(network.parameter_names), scenarios, steps))
        for index, name in enumerate(network.parameter_names):
            values[index] = series[name]
        first_levels = np.array([inputs.first_levels[name] for name in levels] * scenarios)
        given = [values.ravel(), first_levels]
        given += map(CutRows.numbers, self._cuts, inputs.values)
        lp = self._matrix.problem(np.concatenate(given))
        cost = self._tie_breaking.apply(lp.numbers.cost, now) * self._scenario_weight
        if not inputs.is_last:
            cost[self._targets] = 0.0
        is_left = self._column_step >= now
        opening = self._stocks[..., now]
        self._lp = lp.with_numbers(cost=cost * is_left).fixed(opening, list(levels.values()))
        is_left[opening] = True
        self._kept = (self._first_use <= now) & (now <= self._last_use), is_left
        self._solver.keep(*self._kept, opening)

    def whole_flows(self, binaries: Sequence[int], gap: float) -> Floats:
        """The flows of a short search for the MILP's optimum, to within this `gap`."""
        rows, columns = map(np.flatnonzero, self._kept)
        values, integer = np.zeros(self._lp.width), np.zeros(self._lp.width, bool)
        integer[self._flows[:, binaries]] = True
        milp = replace(self._lp, integer=integer).subproblem(rows, columns)
        values[columns] = HighsSolver(**MILP_OPTIONS).solve_milp(milp, gap=gap).values
        return values[self._flows]

    def turnover(self, solution: RelaxedSolution) -> float:
        """All that its flows pay and earn."""
        return float(np.abs(self._lp.numbers.cost[self._flows] * solution.flows).sum())

    def solve(self, fixed: Floats) -> RelaxedSolution:
        """`fixed` is [scenario, flow, step], and NaN for each flow that is free."""
        is_fixed = ~np.isnan(fixed)
        lp = self._lp.fixed(self._flows[is_fixed], fixed[is_fixed]) if is_fixed.any() else self._lp
        result = self._solver.solve_lp(lp, warm=self.is_warm)
        self.is_warm = True
        return RelaxedSolution(result["flow"], result.values[self._stocks], fixed, result.cost)
