"""The dispatch model, built once and re-solved for new series."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from memg_baselines.optimize.highs import Highs
from memg_baselines.optimize.matrix import Matrix
from memg_baselines.optimize.model import Block, build_scenario_model
from memg_env.array_types import Floats
from memg_env.model.network import Network

NEGLIGIBLE_KW = 1e-8


@dataclass(frozen=True)
class Plan:
    flows: dict[str, Floats]  # kW in each step
    stocks: dict[str, Floats]  # levels after each step
    cost: float
    bound: float
    status: str


def breaks_a_choice(network: Network, flows: Mapping[str, Floats], steps: slice) -> bool:
    """Whether a relaxed plan runs both sides of a switch, or splits a binary."""
    rivals = [(flows[switch.first], flows[switch.second]) for switch in network.switches]
    rivals += [(flows[n], 1 - flows[n]) for n, flow in network.flows.items() if flow.binary]
    return any(np.minimum(*pair)[steps].max() > NEGLIGIBLE_KW for pair in rivals)


class Planner:
    """Solves the LP relaxation first, and the MILP only if that breaks a switch or a binary.

    With several scenarios, they share the decisions of the first step and no others.
    """

    def __init__(
        self, network: Network, steps: int, time_limit_s: float = 60.0, scenarios: int = 1
    ) -> None:
        self._network = network
        self._time_limit_s = time_limit_s
        self._model = build_scenario_model(network, steps, scenarios)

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
        plan = self._relaxed.solve(series, start, stocks, exact_until=start)
        if breaks_a_choice(self._network, plan.flows, slice(start, exact_until)):
            return self._exact.solve(series, start, stocks, exact_until or np.inf)
        return plan

    @cached_property
    def _relaxed(self) -> "_Solver":
        self._model.scenario[:].switches.deactivate()
        return _Solver(self._model, self._network, self._time_limit_s)

    @cached_property
    def _exact(self) -> "_Solver":
        self._model.scenario[:].switches.activate()
        return _Solver(self._model, self._network, self._time_limit_s)


class _Solver:
    """The model as it stands now, in HiGHS."""

    def __init__(self, model: Block, network: Network, time_limit_s: float) -> None:
        self._network = network
        self._series = network.series_names
        blocks = list(model.scenario.values())
        self._shape = len(blocks), len(blocks[0].steps)
        parameters = [b.series[name, t] for name in self._series for b in blocks for t in b.steps]
        matrix = self._matrix = Matrix(model, parameters)
        self._highs = Highs(matrix, time_limit_s)
        self._flow_columns = matrix.columns(blocks[0].flow.values()).reshape(-1, self._shape[1])
        stocks = matrix.columns(level for block in blocks for level in block.stock.values())
        self._stock_columns = stocks.reshape(len(blocks), len(network.stocks), self._shape[1] + 1)
        self._row_step = np.array([row.index()[-1] for row in matrix.constraints])
        self._is_shared = np.array(
            [r.parent_component() is model.shared for r in matrix.constraints]
        )
        self._column_step = np.array([column.index()[-1] for column in matrix.variables])
        self._floor = np.array([[-np.inf if f.fixed else 0.0] for f in network.flows.values()])

    def solve(
        self,
        series: Mapping[str, Floats],
        start: int,
        stocks: Mapping[str, float] | None,
        exact_until: float,
    ) -> Plan:
        network, matrix = self._network, self._matrix
        values = np.empty((len(self._series), *self._shape))
        for index, name in enumerate(self._series):
            values[index] = series[name]
        numbers = matrix.numbers(values.ravel())
        # Freeing the rows that do not apply, rather than removing them, keeps the basis valid.
        free = (self._row_step < start) | (self._is_shared & (self._row_step > start))
        numbers.row_lower[free], numbers.row_upper[free] = -np.inf, np.inf
        if stocks is not None:
            opening = self._stock_columns[..., start]
            levels = [stock.observed(stocks[name]) for name, stock in network.stocks.items()]
            numbers.column_lower[opening] = numbers.column_upper[opening] = levels
        is_past = self._column_step < start
        numbers.cost[is_past] = 0
        integer = matrix.integer & ~is_past & (self._column_step < exact_until)
        result = self._highs.solve(numbers, integer, warm=start > 0 and not integer.any())
        flows = result.values[self._flow_columns].clip(min=self._floor)
        return Plan(
            dict(zip(network.flows, flows, strict=True)),
            dict(zip(network.stocks, result.values[self._stock_columns[0, :, 1:]], strict=True)),
            result.cost,
            result.bound,
            result.status,
        )
