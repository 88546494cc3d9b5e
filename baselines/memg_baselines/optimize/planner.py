"""The dispatch model, built once and re-solved for new series."""

import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC

from memg_baselines.optimize.highs import Highs, Result, SolverError
from memg_baselines.optimize.long_search import LongSearch
from memg_baselines.optimize.matrix import Matrix, Numbers
from memg_baselines.optimize.model import Block, build_scenario_model, variable_size
from memg_baselines.optimize.plan import Plan, broken_choice
from memg_baselines.optimize.start import first_runs, played_start
from memg_baselines.optimize.ties import Nudges
from memg_baselines.optimize.tiling import TiledMatrix
from memg_env.array_types import Floats
from memg_env.model.network import Network
from memg_env.simulator.what_if import Playback


class Planner:
    """Solves the LP relaxation first, and the MILP only if that breaks a switch or a binary.

    With several scenarios, they share the decisions of the first step and no others. A whole
    episode of several days goes to `LongSearch`.
    """

    def __init__(
        self,
        network: Network,
        steps: int,
        time_limit_s: float = 60.0,
        scenarios: int = 1,
        breaks_ties: bool = False,
    ) -> None:
        """If it `breaks_ties`, a plan's cost includes the nudges of `ties.py`."""
        self._breaks_ties = breaks_ties
        self._network = network
        self._steps = steps
        self._time_limit_s = time_limit_s
        self._scenarios = scenarios

    def solve(
        self,
        series: Mapping[str, Floats],
        *,
        start: int = 0,
        stocks: Mapping[str, float] | None = None,
        exact_until: int | None = None,
    ) -> Plan:
        """Plan the steps from `start`, which begins with `stocks`, and return the first scenario's.

        A series is [step] or [scenario, step]. Switches from step `exact_until` on stay relaxed.
        With `start` above 0 the solve is warm.
        """
        network = self._network
        levels = network.initial_levels if stocks is None else network.observed(stocks)
        is_whole = not (start or exact_until or self._scenarios > 1)
        if is_whole and self._steps > network.day_steps and not self._breaks_ties:
            deadline = time.monotonic() + self._time_limit_s
            search = LongSearch(network, self._tiled, series, levels, deadline)
            return search.solve(lambda: self._playback)
        relaxed = self._relaxed.relax(series, start, levels)
        if not broken_choice(network, relaxed.flows, slice(start, exact_until)):
            return relaxed
        if not is_whole:
            return self._exact.solve(series, start, levels, exact_until)
        played = played_start(network, self._playback, series, levels, relaxed)
        plan = self._exact.improve(series, levels, played)
        if plan.status == "optimal":
            return plan
        played = played_start(
            network, self._playback, series, levels, plan
        )  # the env may better it
        if played.cost >= plan.cost:
            return plan
        return replace(
            played, bound=min(plan.bound, played.cost), status=plan.status, doubt=plan.doubt
        )

    @cached_property
    def _model(self) -> Block:
        with PauseGC():  # collections take a third of the time, and find nothing
            return build_scenario_model(self._network, self._steps, self._scenarios)

    @cached_property
    def _tiled(self) -> TiledMatrix:
        return TiledMatrix(self._network, self._steps // self._network.day_steps)

    @cached_property
    def _playback(self) -> Playback:
        return Playback(self._network, self._steps)

    @cached_property
    def _relaxed(self) -> "_Solver":
        self._model.scenario[:].switches.deactivate()
        return _Solver(self._model, self._network, self._time_limit_s, self._breaks_ties)

    @cached_property
    def _exact(self) -> "_Solver":
        self._model.scenario[:].switches.activate()
        return _Solver(self._model, self._network, self._time_limit_s, self._breaks_ties)


class _Solver:
    """The model as it stands now, in HiGHS."""

    def __init__(
        self, model: Block, network: Network, time_limit_s: float, breaks_ties: bool
    ) -> None:
        self._network = network
        self._series = network.series_names
        blocks = list(model.scenario.values())
        self._block = blocks[0]
        self._shape = len(blocks), len(blocks[0].steps)
        parameters = [b.series[name, t] for name in self._series for b in blocks for t in b.steps]
        with PauseGC():
            matrix = self._matrix = Matrix(model, parameters)
        sizes = np.array([variable_size(network, variable) for variable in matrix.variables])
        self._nudges = Nudges(network, matrix.variables, len(blocks)) if breaks_ties else None
        tolerance = 1e-10 if breaks_ties else 1e-7
        typical_cost = network.typical_price * network.typical_kw * network.step_hours / len(blocks)
        self._highs = Highs(
            matrix, time_limit_s, sizes, typical_cost, dual_feasibility_tolerance=tolerance
        )
        self._flow_columns = matrix.columns(blocks[0].flow.values()).reshape(-1, self._shape[1])
        stocks = matrix.columns(level for block in blocks for level in block.stock.values())
        self._stock_columns = stocks.reshape(len(blocks), len(network.stocks), self._shape[1] + 1)
        self._row_step = np.array([row.index()[-1] for row in matrix.constraints])
        self._is_shared = np.array(
            [r.parent_component() is model.shared for r in matrix.constraints]
        )
        self._column_step = np.array([column.index()[-1] for column in matrix.variables])
        self._floor = np.array([[-np.inf if f.fixed else 0.0] for f in network.flows.values()])
        self._none = np.zeros_like(matrix.integer)

    def relax(self, series: Mapping[str, Floats], start: int, levels: Mapping[str, float]) -> Plan:
        numbers = self._numbers(series, start, levels)
        return self._plan(self._highs.solve(numbers, self._none, warm=start > 0))

    def solve(
        self,
        series: Mapping[str, Floats],
        start: int,
        levels: Mapping[str, float],
        exact_until: int | None,
    ) -> Plan:
        is_exact = (start <= self._column_step) & (self._column_step < (exact_until or np.inf))
        numbers = self._numbers(series, start, levels)
        return self._plan(self._highs.solve(numbers, self._matrix.integer & is_exact))

    def improve(
        self, series: Mapping[str, Floats], levels: Mapping[str, float], played: Plan
    ) -> Plan:
        """The MILP, from the best schedule that makes the on/off decisions of a played one."""
        numbers = self._numbers(series, 0, levels)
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

    def _numbers(
        self, series: Mapping[str, Floats], start: int, levels: Mapping[str, float]
    ) -> Numbers:
        values = np.empty((len(self._series), *self._shape))
        for index, name in enumerate(self._series):
            values[index] = series[name]
        numbers = self._matrix.numbers(values.ravel())
        if self._nudges is not None:
            numbers.cost[:] = self._nudges.apply(numbers.cost)
        opening = self._stock_columns[..., start]
        numbers.column_lower[opening] = numbers.column_upper[opening] = list(levels.values())
        # Freeing the rows that do not apply, rather than removing them, keeps the basis valid.
        free = (self._row_step < start) | (self._is_shared & (self._row_step > start))
        numbers.row_lower[free], numbers.row_upper[free] = -np.inf, np.inf
        is_past: NDArray[np.bool_] = self._column_step < start
        is_past[opening] = False  # the first step's cost may depend on them
        numbers.cost[is_past] = 0
        return numbers

    def _plan(self, result: Result) -> Plan:
        network, flows = self._network, result.values[self._flow_columns].clip(min=self._floor)
        return Plan(
            dict(zip(network.flows, flows, strict=True)),
            dict(zip(network.stocks, result.values[self._stock_columns[0, :, 1:]], strict=True)),
            result.cost,
            result.bound,
            result.status,
        )
