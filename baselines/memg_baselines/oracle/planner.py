"""The dispatch model, built once and re-solved for new series."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.highs import Highs, Result, SolverError
from memg_baselines.milp.matrix import Matrix, Numbers
from memg_baselines.milp.model import Block, build_model, variable_size
from memg_baselines.milp.plan import Plan, broken_choice, plan_of
from memg_baselines.milp.tiling import TiledMatrix
from memg_baselines.oracle.long_search import LongSearch
from memg_baselines.oracle.warm_start import first_runs, played_start
from memg_env.model.network import Network
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.utils.array_types import Floats


class Planner:
    """Solves the LP relaxation first, and the MILP only if that breaks a switch or a binary.

    An episode of several days goes to `LongSearch`.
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
        if self._steps > network.day_steps:
            deadline = time.monotonic() + limit_s
            search = LongSearch(network, self._tiled, series, levels, deadline)
            return search.solve(lambda: self._playback)
        relaxed = self._relaxed.relax(series, levels)
        if not broken_choice(network, relaxed.flows, slice(None)):
            return relaxed
        played = played_start(network, self._playback, series, levels, relaxed)
        plan = self._exact.improve(series, levels, played, limit_s)
        if plan.status == "optimal":
            return plan
        # The env may better it.
        played = played_start(network, self._playback, series, levels, plan)
        if played.cost >= plan.cost:
            return plan
        return replace(
            played, bound=min(plan.bound, played.cost), status=plan.status, doubt=plan.doubt
        )

    @cached_property
    def _model(self) -> Block:
        with PauseGC():  # collections take a third of the time, and find nothing
            return build_model(self._network, self._steps)

    @cached_property
    def _tiled(self) -> TiledMatrix:
        return TiledMatrix(self._network, self._steps // self._network.day_steps)

    @cached_property
    def _playback(self) -> RolloutModel:
        return RolloutModel(self._network, self._steps)

    @cached_property
    def _relaxed(self) -> "_Solver":
        self._model.switches.deactivate()
        return _Solver(self._model, self._network)

    @cached_property
    def _exact(self) -> "_Solver":
        self._model.switches.activate()
        return _Solver(self._model, self._network)


class _Solver:
    """The model as it stands now, in HiGHS."""

    def __init__(self, model: Block, network: Network) -> None:
        self._network, self._block = network, model
        steps = len(model.steps)
        with PauseGC():
            matrix = self._matrix = Matrix(model, list(model.series.values()))
        sizes = np.array([variable_size(network, variable) for variable in matrix.variables])
        typical_cost = network.typical_price * network.typical_kw * network.step_hours
        self._highs = Highs(matrix, sizes=sizes, typical_cost=typical_cost)
        self._flow_columns = matrix.columns(model.flow.values()).reshape(-1, steps)
        self._stock_columns = matrix.columns(model.stock.values()).reshape(-1, steps + 1)
        self._none = np.zeros_like(matrix.integer)

    def relax(self, series: Mapping[str, Floats], levels: Mapping[str, float]) -> Plan:
        return self._plan(self._highs.solve(self._numbers(series, levels), self._none))

    def improve(
        self,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        played: Plan,
        limit_s: float,
    ) -> Plan:
        """The MILP, from the best schedule that makes the on/off decisions of a played one."""
        numbers, self._highs.time_limit_s = self._numbers(series, levels), limit_s
        first = self._with_choices(numbers, self._choices(played))
        try:
            result = self._highs.solve(numbers, self._matrix.integer, start=first and first.values)
        except SolverError:
            fallback = played if first is None else self._plan(first)
            doubt = "the solver failed on the MILP"
            return replace(fallback, bound=played.bound, status="unproven", doubt=doubt)
        plan = self._plan(result)
        # A binary that is off by the solver's tolerance lets some power through.
        if broken_choice(self._network, plan.flows, slice(None)):
            plan = self._plan(self._with_choices(numbers, result.values.round()) or result)
        if result.status != "optimal" and played.cost < plan.cost:
            plan = played
        bound = min(max(result.bound, played.bound), plan.cost)
        return replace(plan, bound=bound, status=result.status)

    def _choices(self, plan: Plan) -> Floats:
        """Values for the columns, of which those of the binaries make the plan's decisions."""
        values, switches = np.zeros(len(self._none)), self._network.switches
        values[self._flow_columns] = list(plan.flows.values())
        columns = self._matrix.columns(self._block.switches.first_runs.values())
        values[columns] = np.ravel([first_runs(plan.flows, s.first, s.second) for s in switches])
        return values

    def _with_choices(self, numbers: Numbers, values: Floats) -> Result | None:
        integer = self._matrix.integer
        fixed = numbers._replace(
            column_lower=np.where(integer, values, numbers.column_lower),
            column_upper=np.where(integer, values, numbers.column_upper),
        )
        try:
            return self._highs.solve(fixed, self._none)
        except SolverError:  # they were feasible only within some tolerance
            return None

    def _numbers(self, series: Mapping[str, Floats], levels: Mapping[str, float]) -> Numbers:
        series = self._network.with_corridors(series)
        numbers = self._matrix.numbers(np.ravel([series[n] for n in self._network.parameter_names]))
        opening = self._stock_columns[:, 0]
        numbers.column_lower[opening] = numbers.column_upper[opening] = list(levels.values())
        return numbers

    def _plan(self, result: Result) -> Plan:
        return plan_of(self._network, result, self._flow_columns, self._stock_columns[:, 1:])
