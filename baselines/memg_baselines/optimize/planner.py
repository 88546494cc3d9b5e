"""The dispatch model, built once and re-solved for new series."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memg_baselines.optimize.highs import Highs
from memg_baselines.optimize.matrix import Floats, Matrix
from memg_baselines.optimize.model import Block, build_model
from memg_env.model.network import Network

NEGLIGIBLE_KW = 1e-7


@dataclass(frozen=True)
class Plan:
    flows: dict[str, Floats]  # kW in each step
    stocks: dict[str, Floats]  # levels after each step
    cost: float
    bound: float
    status: str


class Planner:
    """Solves the LP relaxation first, and the MILP only if that breaks a switch."""

    def __init__(self, network: Network, steps: int, time_limit_s: float = 60.0) -> None:
        self._network = network
        self._steps = steps
        self._time_limit_s = time_limit_s
        self._model = build_model(network, steps)

    def solve(
        self,
        series: Mapping[str, Floats],
        *,
        start: int = 0,
        stocks: Mapping[str, float] | None = None,
        exact_until: int | None = None,
    ) -> Plan:
        """Plan the steps from `start`, which begins with `stocks`.

        Switches from step `exact_until` on may stay relaxed. With `start` above 0 the solve is
        warm, and the plan's cost includes meaningless earlier steps.
        """
        plan = self._relaxed.solve(series, start, stocks)
        checked = slice(start, exact_until)
        for switch in self._network.switches:
            both_kw = np.minimum(plan.flows[switch.first], plan.flows[switch.second])
            if both_kw[checked].max() > NEGLIGIBLE_KW:
                return self._exact.solve(series, start, stocks)
        return plan

    @cached_property
    def _relaxed(self) -> "_Solver":
        self._model.switches.deactivate()
        return _Solver(self._model, self._network, self._time_limit_s)

    @cached_property
    def _exact(self) -> "_Solver":
        self._model.switches.activate()
        return _Solver(self._model, self._network, self._time_limit_s)


class _Solver:
    """The model as it stands now, in HiGHS."""

    def __init__(self, model: Block, network: Network, time_limit_s: float) -> None:
        self._network = network
        self._series = [*network.inputs, *network.timetables]
        steps = len(model.steps)
        matrix = Matrix(
            model, [model.series[name, t] for name in self._series for t in model.steps]
        )
        self._highs = Highs(matrix, time_limit_s)
        self._flow_columns = matrix.columns(model.flow.values()).reshape(-1, steps)
        self._stock_columns = matrix.columns(model.stock.values()).reshape(-1, steps + 1)
        self._row_step = np.array([constraint.index()[-1] for constraint in matrix.constraints])

    def solve(
        self, series: Mapping[str, Floats], start: int, stocks: Mapping[str, float] | None
    ) -> Plan:
        network, matrix = self._network, self._highs.matrix
        numbers = matrix.numbers(np.ravel([series[name] for name in self._series]))
        # Dropping the past's rows, rather than the steps themselves, keeps the basis valid.
        past = self._row_step < start
        numbers.row_lower[past], numbers.row_upper[past] = -np.inf, np.inf
        if stocks is not None:
            opening = self._stock_columns[:, start]
            levels = [min(max(stocks[n], s.minimum), s.maximum) for n, s in network.stocks.items()]
            numbers.column_lower[opening] = numbers.column_upper[opening] = levels
        result = self._highs.solve(numbers, warm=start > 0 and not matrix.integer.any())
        flows = result.values[self._flow_columns].clip(min=0)
        return Plan(
            dict(zip(network.flows, flows, strict=True)),
            dict(zip(network.stocks, result.values[self._stock_columns[:, 1:]], strict=True)),
            result.cost,
            result.bound,
            result.status,
        )
