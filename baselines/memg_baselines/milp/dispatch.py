"""The dispatch model as a `LinearProblem`, and solving it with its relaxation first."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.decisions import OnOffDecisions
from memg_baselines.milp.highs import HighsSolver
from memg_baselines.milp.matrix import Matrix
from memg_baselines.milp.model import Block, variable_size
from memg_baselines.milp.problem import Indices, LinearProblem, Result
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


def typical_cost(network: Network) -> float:
    """That of a typical flow in one step."""
    return network.typical_price * network.typical_kw * network.step_hours


class DispatchMatrix(Matrix):
    """A model that holds a dispatch. Its problems have sizes, a typical cost and named columns.

    - "flow": [flow, step]
    - "stock": [stock, step], the levels after each step
    - "initial": [stock], the levels before the first step
    - "switch": [switch, step], whether the first side runs; only while `switches` is active
    """

    def __init__(
        self,
        model: Block,
        network: Network,
        parameters: Sequence[Any] = (),
        block: Block | None = None,
    ) -> None:
        """`block` is the one that `add_dispatch` has filled, if that is not the model itself.

        An indexed block holds scenarios, whose mean cost is the objective. They are then the first
        axis of the named columns.
        """
        with PauseGC():  # collections take a third of the time, and find nothing
            super().__init__(model, parameters)
        block = model if block is None else block
        blocks = list(block.values()) if block.is_indexed() else [block]
        shape = (len(blocks),) if block.is_indexed() else ()
        steps = len(blocks[0].steps)

        def by_step(variables: list[Any], length: int) -> Indices:
            columns = self.columns(v for each in variables for v in each.values())
            return columns.reshape(*shape, len(variables[0]) // length, length)

        stocks = by_step([each.stock for each in blocks], steps + 1)
        self.named_columns = {
            "flow": by_step([each.flow for each in blocks], steps),
            "stock": stocks[..., 1:],
            "initial": stocks[..., 0],
        }
        self._switch_rows = None
        switches = [each.switches for each in blocks]
        if switches[0].active:
            self.named_columns["switch"] = by_step([each.first_runs for each in switches], steps)
            is_switch = [row.parent_block() in switches for row in self.constraints]
            self._switch_rows = np.array(is_switch, bool)
        self._sizes = np.array([variable_size(network, variable) for variable in self.variables])
        self._typical_cost = typical_cost(network) / len(blocks)

    def problem(self, parameter_values: Floats | Sequence[float] = ()) -> LinearProblem:
        return replace(
            super().problem(parameter_values),
            sizes=self._sizes,
            typical_cost=self._typical_cost,
            columns=self.named_columns,
            switch_rows=self._switch_rows,
        )


def starting_at(problem: LinearProblem, levels: Mapping[str, float]) -> LinearProblem:
    """A dispatch problem from these initial levels, which are in the order of the stocks."""
    return problem.fixed(problem.columns["initial"], list(levels.values()))


class RelaxFirstSolver:
    """Solves a dispatch model for new values of its parameters: as an LP, and if need be as a MILP.

    The LP relaxation has no switches. Its optimum is the MILP's if it violates no on/off decision,
    which is the common case; the MILP is compiled only once it is needed.
    """

    def __init__(
        self,
        model: Block,
        network: Network,
        parameters: Sequence[Any],
        *,
        minimises_cost: bool = True,
        named: Mapping[str, Any] | None = None,
        **options: float | str,
    ) -> None:
        """`named` has further Pyomo variables to read from a result. `options` are HiGHS's."""
        self._model, self._network, self._parameters = model, network, parameters
        self._minimises_cost = minimises_cost
        self._named = named or {}
        self._options = options
        self._lp_solver = HighsSolver(**options)
        self.decisions = OnOffDecisions(network)

    def solve(
        self, parameter_values: Floats, *, warm: bool = False, time_limit_s: float = math.inf
    ) -> Result:
        """`warm` is for the LP, and the time limit for the MILP."""
        relaxed = self.solve_relaxation(self.relaxation(parameter_values), warm=warm)
        if self.is_feasible(relaxed):
            return relaxed
        return self.milp_solver.solve_milp(self.milp(parameter_values), time_limit_s=time_limit_s)

    def relaxation(self, parameter_values: Floats) -> LinearProblem:
        return self._problem(self._without_switches, parameter_values)

    def milp(self, parameter_values: Floats) -> LinearProblem:
        return self._problem(self._with_switches, parameter_values)

    def solve_relaxation(self, relaxation: LinearProblem, *, warm: bool = False) -> Result:
        return self._lp_solver.solve_lp(relaxation, warm=warm)

    def is_feasible(self, result: Result) -> bool:
        return not self.decisions.violation(result["flow"])

    @cached_property
    def milp_solver(self) -> HighsSolver:
        """Apart from the LP's, which keeps its basis."""
        return HighsSolver(**self._options)

    @cached_property
    def _without_switches(self) -> DispatchMatrix:
        self._model.switches.deactivate()
        return self._compile()

    @cached_property
    def _with_switches(self) -> DispatchMatrix:
        self._model.switches.activate()
        return self._compile()

    def _compile(self) -> DispatchMatrix:
        matrix = DispatchMatrix(self._model, self._network, self._parameters)
        for name, variable in self._named.items():
            matrix.named_columns[name] = matrix.columns(variable.values())
        return matrix

    def _problem(self, matrix: DispatchMatrix, parameter_values: Floats) -> LinearProblem:
        problem = matrix.problem(parameter_values)
        return problem if self._minimises_cost else replace(problem, typical_cost=None)
