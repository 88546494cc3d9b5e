"""The LP of a controller's days ahead, re-solved in each step and for each on/off decision."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from memg_baselines.optimize.highs import SolverError
from memg_baselines.optimize.matrix import Matrix
from memg_baselines.optimize.model import add_runs, build_scenario_model, values_at, variable_size
from memg_baselines.optimize.shrinking import ShrinkingLP
from memg_baselines.optimize.switches import tighten_switches
from memg_baselines.optimize.ties import Nudges
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


class Draft(NamedTuple):
    """A solution of the LP, which may split a binary or run both sides of a switch."""

    flows: Floats  # [scenario, flow, step]
    stocks: Floats  # [scenario, stock, step], before each step and after the last
    fixed: Floats  # what was asked of the flows
    cost: float  # with the nudges of `ties.py`


class Window:
    """It begins with today. Scenarios share the decisions of the present step, and no others."""

    def __init__(
        self, network: Network, near_days: int, days: int, chances: Sequence[float], is_tight: bool
    ) -> None:
        """Each day after the `near_days` stands for a run of days.

        If it `is_tight`, the sides of a switch share each step's time; otherwise both run freely.
        """
        self._network, self._near_days = network, near_days
        steps, scenarios = days * network.day_steps, len(chances)
        with PauseGC():  # collections take a third of the time, and find nothing
            model = build_scenario_model(network, steps, scenarios)
            blocks = list(model.scenario.values())
            for block in blocks:
                if is_tight:
                    values = [values_at(block, network, t) for t in block.steps]
                    tighten_switches(block, network, values)
                else:
                    block.switches.deactivate()
                add_runs(block, network, near_days)
            given = [
                b.series[n, t] for n in network.parameter_names for b in blocks for t in b.steps
            ]
            given += [share for block in blocks for share in block.share_of_run.values()]
            matrix = self._matrix = Matrix(model, given)
        self.shape = scenarios, len(network.flows), steps
        sizes = np.array([variable_size(network, variable) for variable in matrix.variables])
        typical_cost = network.typical_price * network.typical_kw * network.step_hours / scenarios
        self._lp = ShrinkingLP(matrix, sizes, typical_cost)
        self._nudges = Nudges(network, matrix.variables, scenarios)
        self._flows = matrix.columns(v for b in blocks for v in b.flow.values()).reshape(self.shape)
        stocks = matrix.columns(level for block in blocks for level in block.stock.values())
        self._stocks = stocks.reshape(scenarios, len(network.stocks), steps + 1)
        rows = matrix.constraints
        self._last_use = np.array([row.index()[-1] for row in rows])
        is_shared = np.array([row.parent_component() is model.shared for row in rows])
        self._first_use = np.where(is_shared, self._last_use, 0)
        self._column_step = np.array([column.index()[-1] for column in matrix.variables])
        recurs = np.array([_recurs(network, each) for each in matrix.variables])
        # The day whose weight a column's cost has; today's is 1.
        self._cost_day = recurs * np.maximum(self._column_step // network.day_steps, 0)
        self._emphasis = np.ones(len(sizes))
        for block, chance in zip(blocks, chances, strict=True):
            own = block.component_data_objects(pyo.Var, active=True)
            self._emphasis[matrix.columns(own)] = scenarios * chance
        self._continuous = np.zeros_like(matrix.integer)
        self.is_warm = False  # whether the next solve starts from the last; only within a day

    def rehearse(self, day: Mapping[str, Floats]) -> None:
        """Each day's first solve will start from the optimum of this typical one."""
        network, steps = self._network, self.shape[2]
        series = {name: np.resize(values, steps) for name, values in day.items()}
        self.expect(series, np.ones(steps // network.day_steps), 0, network.initial_levels)
        with suppress(SolverError):
            self.solve(np.full(self.shape, np.nan))
            self._lp.start_here()
        self.is_warm = False

    def expect(
        self, series: Mapping[str, Floats], weights: Floats, now: int, levels: Mapping[str, float]
    ) -> None:
        """Plan from step `now` and these `levels`. A series is [step] or [scenario, step].

        `weights` has the days that each day stands for.
        """
        network, (scenarios, _, steps) = self._network, self.shape
        series = network.with_corridors(series, now, levels)
        values = np.empty((len(network.parameter_names), scenarios, steps))
        for index, name in enumerate(network.parameter_names):
            values[index] = series[name]
        given = values.ravel()
        if len(weights) > self._near_days:
            by_name = dict(zip(network.parameter_names, values, strict=True))
            given = np.append(given, self._shares_of_runs(by_name, weights))
        numbers = self._matrix.numbers(given)
        cost = self._nudges.apply(numbers.cost, now) * self._emphasis * weights[self._cost_day]
        is_left = self._column_step >= now
        np.multiply(cost, is_left, out=numbers.cost)
        opening = self._stocks[..., now]
        numbers.column_lower[opening] = numbers.column_upper[opening] = list(levels.values())
        is_left[opening] = True
        self._lp.keep((self._first_use <= now) & (now <= self._last_use), is_left, opening)
        self._numbers = numbers

    def solve(self, fixed: Floats) -> Draft:
        """`fixed` is [scenario, flow, step], and NaN for each flow that is free."""
        numbers, is_fixed = self._numbers, ~np.isnan(fixed)
        if is_fixed.any():
            lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()
            lower[self._flows[is_fixed]] = upper[self._flows[is_fixed]] = fixed[is_fixed]
            numbers = numbers._replace(column_lower=lower, column_upper=upper)
        result = self._lp.solve(numbers, self._continuous, warm=self.is_warm)
        self.is_warm = True
        return Draft(result.values[self._flows], result.values[self._stocks], fixed, result.cost)

    def _shares_of_runs(self, series: Mapping[str, Floats], weights: Floats) -> Floats:
        """[scenario, stock, run]. If a day keeps k of a level, n days move it 1 + k + … + kⁿ⁻¹."""
        network, days = self._network, weights[self._near_days :]
        stocks = [stock for stock in network.stocks.values() if not stock.daily]
        shares = np.ones((self.shape[0], len(stocks), len(days)))
        for index, stock in enumerate(stocks):
            if stock.name not in network.counts:  # those start each day as the last one ended
                steps = np.zeros(self.shape[::2]) + stock.update.coefficient(stock.name).evaluate(
                    series
                )
                kept = steps.reshape(len(steps), len(weights), -1).prod(2)[:, self._near_days :]
                is_lossless = kept > 1 - 1e-9
                lost = np.where(is_lossless, 1, 1 - kept**days)
                shares[:, index] = np.where(is_lossless, 1 / days, (1 - kept) / lost)
        return shares


def _recurs(network: Network, variable: Any) -> bool:
    """Whether its cost falls due on each day of a run, unlike what the last level costs."""
    kind, name = variable.parent_component().local_name, variable.index()[0]
    if kind in ("flow", "below_due", "first_runs"):
        return True
    return network.stocks[name].daily or (kind == "stock" and not network.stocks[name].end_price)
