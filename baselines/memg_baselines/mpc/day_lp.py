"""One day's dispatch with the value function of the next: a stage of dynamic programming."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.dispatch import DispatchMatrix
from memg_baselines.milp.highs import HighsSolver, Status
from memg_baselines.milp.model import add_dispatch, tighten_switches
from memg_baselines.milp.problem import Indices, LinearProblem
from memg_baselines.mpc.value_function import CutRows, Cuts, Layout
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

OPTIONS: dict[str, float | str] = {
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,
    "simplex_scale_strategy": 0,
}


class DayLP:
    """The LP relaxation, for several sample days at once. It gives their costs and duals.

    A stock that only remembers the last few steps, such as a unit's load, starts where it suits.
    """

    def __init__(
        self, network: Network, steps: int, layout: Layout, cycling: Sequence[str], is_tight: bool
    ) -> None:
        """The `cycling` stocks can be made to end the day as they begin it."""
        self._network, self._cuts = network, CutRows(network, layout)
        with PauseGC():
            model = pyo.ConcreteModel("day")
            add_dispatch(model, network, steps)
            if is_tight:
                tighten_switches(model, network)
            else:
                model.switches.deactivate()
            model.cycle = pyo.Constraint(
                cycling, rule=lambda m, name: m.stock[name, steps - 1] == m.stock[name, -1]
            )
            given = [*model.series.values(), *model.initial_level.values()]
            given += self._cuts.add_to(model)
            model.objective = pyo.Objective(expr=model.cost)
        matrix = self._matrix = DispatchMatrix(model, network, given)
        self._targets = target_columns(matrix, network)
        self._cycle_rows = np.flatnonzero(
            [row.parent_component() is model.cycle for row in matrix.constraints]
        )
        self._initial = dict(zip(network.stocks, matrix.named_columns["initial"], strict=True))
        self._cycling = np.array([self._initial[name] for name in cycling], int)
        self._cycle_bounds = np.reshape(
            [(network.stocks[name].minimum, network.stocks[name].maximum) for name in cycling],
            (-1, 2),
        ).T
        memories = [name for name, s in network.stocks.items() if name not in s.update.symbols]
        self._memories = np.array([self._initial[name] for name in memories], int)
        self._memory_sizes = [network.magnitudes[name] for name in memories]
        self._solvers: list[_Resolver] = []

    def forget(self) -> None:
        """What follows is the same whatever came before."""
        self._solvers = []

    def load(
        self,
        days: Sequence[Mapping[str, Floats]],
        values: Sequence[Sequence[Cuts]],
        first_levels: Mapping[str, float],
        *,
        is_last: bool,
        cycles: bool,
    ) -> None:
        """Each day's series, and its value function. `first_levels` are those of the episode."""
        network = self._network
        self._solvers += [_Resolver(**OPTIONS) for _ in range(len(days) - len(self._solvers))]
        for solver, day, terms in zip(self._solvers, days, values, strict=True):
            series = network.with_corridors(day)
            given = [series[name] for name in network.parameter_names]
            given += [
                np.array([first_levels[n] for n in network.stocks]),
                self._cuts.numbers(terms),
            ]
            lp = self._matrix.problem(np.concatenate(given))
            numbers = lp.numbers  # they are its own, so far
            initial = lp.columns["initial"]
            numbers.column_lower[initial] = list(network.initial_levels.values())
            numbers.column_upper[initial] = numbers.column_lower[initial]
            numbers.column_lower[self._memories] = 0.0
            numbers.column_upper[self._memories] = self._memory_sizes
            numbers.cost[self._targets] *= is_last
            if cycles:
                numbers.column_lower[self._cycling] = self._cycle_bounds[0]
                numbers.column_upper[self._cycling] = self._cycle_bounds[1]
            else:
                numbers.row_lower[self._cycle_rows] = -np.inf
                numbers.row_upper[self._cycle_rows] = np.inf
            solver.load(lp)

    def solve(self, levels: Mapping[str, float]) -> tuple[Floats, Floats] | None:
        """Each day's cost from these levels, and its slopes, [day, stock]; or None."""
        columns = np.array([self._initial[name] for name in levels], np.int32)
        values = np.array(list(levels.values()))
        found = [solver.solve_from(columns, values) for solver in self._solvers]
        solved = [each for each in found if each is not None]
        if len(solved) < len(found):
            return None
        return np.array([cost for cost, _ in solved]), np.array([slopes for _, slopes in solved])

    def cycle_slopes(self) -> Floats:
        """[day, cycling stock]: the slopes that the last solve's cycle implies."""
        return np.array([solver.duals()[self._cycle_rows] for solver in self._solvers]) * -1.0


def target_columns(matrix: DispatchMatrix, network: Network) -> Indices:
    """The misses of those targets that are due only when the episode ends."""
    return np.flatnonzero(
        [
            variable.parent_component().local_name in ("above_target", "below_target")
            and not network.stocks[variable.index()[0]].daily
            for variable in matrix.variables
        ]
    )


class _Resolver(HighsSolver):
    """Solves one LP from many initial levels, with no more than HiGHS's own work for each."""

    def load(self, problem: LinearProblem) -> None:
        self._pass_lp(replace(problem, switch_rows=None), warm=True)

    def solve_from(self, columns: Indices, levels: Floats) -> tuple[float, Floats] | None:
        assert self._loaded is not None
        highs, (scaling, numbers) = self._highs, self._loaded
        units = scaling.column[columns]
        scaled = numbers.column_lower[columns] = numbers.column_upper[columns] = levels / units
        highs.changeColsBounds(len(columns), columns, scaled, scaled)
        highs.run()
        if highs.getModelStatus() not in (Status.kOptimal, Status.kInfeasible):
            highs.clearSolver()
            highs.run()
        if highs.getModelStatus() != Status.kOptimal:
            return None
        duals = highs.getSolution().col_dual
        slopes = np.array([duals[column] for column in columns.tolist()]) / units
        return highs.getObjectiveValue() * scaling.cost, slopes * scaling.cost
