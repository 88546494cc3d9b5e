"""The LP of a controller's days ahead, re-solved in each step and for each on/off decision."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC

from memg_baselines.milp.dispatch import DispatchMatrix
from memg_baselines.milp.highs import SolverError
from memg_baselines.milp.model import (
    add_representative_days,
    build_scenario_model,
    tighten_switches,
)
from memg_baselines.mpc.shrinking_solver import ShrinkingSolver
from memg_baselines.mpc.tie_breaking import TieBreakingCosts
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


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

    def __init__(
        self,
        network: Network,
        near_days: int,
        steps: int,
        probabilities: Sequence[float],
        is_tight: bool,
    ) -> None:
        """Each day after the `near_days` stands for a run of days.

        If it `is_tight`, the sides of a switch share each step's time; otherwise both run freely.
        """
        self._network, self._near_days = network, near_days
        scenarios = len(probabilities)
        with PauseGC():  # collections take a third of the time, and find nothing
            model = build_scenario_model(network, steps, scenarios)
            blocks = list(model.scenario.values())
            for block in blocks:
                if is_tight:
                    tighten_switches(block, network)
                else:
                    block.switches.deactivate()
                add_representative_days(block, network, near_days)
        given = [b.series[n, t] for n in network.parameter_names for b in blocks for t in b.steps]
        given += [share for block in blocks for share in block.share_of_run.values()]
        matrix = self._matrix = DispatchMatrix(model, network, given, model.scenario)
        self.shape = scenarios, len(network.flows), steps
        self._solver = ShrinkingSolver()
        self._tie_breaking = TieBreakingCosts(network, matrix.variables, scenarios)
        named = matrix.named_columns
        self._flows = named["flow"]
        self._stocks = np.concatenate([named["initial"][..., None], named["stock"]], axis=-1)

        # The first and the last present step in which each row is kept.
        rows = matrix.constraints
        self._last_use = np.array([row.index()[-1] for row in rows])
        is_shared = np.array([row.parent_component() is model.non_anticipativity for row in rows])
        self._first_use = np.where(is_shared, self._last_use, 0)

        self._column_step = np.array([column.index()[-1] for column in matrix.variables])
        recurs = np.array([_recurs(network, each) for each in matrix.variables])
        # The day whose weight a column's cost has; today's is 1.
        self._cost_day = recurs * np.maximum(self._column_step // network.day_steps, 0)
        self._scenario_weight = np.ones(len(matrix.variables))
        for block, probability in zip(blocks, probabilities, strict=True):
            own = block.component_data_objects(pyo.Var, active=True)
            self._scenario_weight[matrix.columns(own)] = scenarios * probability
        self.is_warm = False  # whether the next solve starts from the last; only within a day

    def warm_up(self, day: Mapping[str, Floats]) -> None:
        """Each day's first solve will start from the optimum of this typical one."""
        network, steps = self._network, self.shape[2]
        series = {name: np.resize(values, steps) for name, values in day.items()}
        self.update(series, np.ones(-(-steps // network.day_steps)), 0, network.initial_levels)
        with suppress(SolverError):
            self.solve(np.full(self.shape, np.nan))
            self._solver.remember_basis()
        self.is_warm = False

    def update(
        self, series: Mapping[str, Floats], weights: Floats, now: int, levels: Mapping[str, float]
    ) -> None:
        """Plan from step `now` and these `levels`. A series is [step] or [scenario, step].

        `weights` has the days that each day stands for.
        """
        network = self._network
        scenarios, _, steps = self.shape
        series = network.with_corridors(series, now, levels)
        values = np.empty((len(network.parameter_names), scenarios, steps))
        for index, name in enumerate(network.parameter_names):
            values[index] = series[name]
        given = values.ravel()
        if len(weights) > self._near_days:
            by_name = dict(zip(network.parameter_names, values, strict=True))
            given = np.append(given, self._shares_of_runs(by_name, weights))
        lp = self._matrix.problem(given)
        cost = self._tie_breaking.apply(lp.numbers.cost, now)
        cost = cost * self._scenario_weight * weights[self._cost_day]
        is_left = self._column_step >= now
        opening = self._stocks[..., now]
        self._lp = lp.with_numbers(cost=cost * is_left).fixed(opening, list(levels.values()))
        is_left[opening] = True
        self._solver.keep((self._first_use <= now) & (now <= self._last_use), is_left, opening)

    def solve(self, fixed: Floats) -> RelaxedSolution:
        """`fixed` is [scenario, flow, step], and NaN for each flow that is free."""
        is_fixed = ~np.isnan(fixed)
        lp = self._lp.fixed(self._flows[is_fixed], fixed[is_fixed]) if is_fixed.any() else self._lp
        result = self._solver.solve_lp(lp, warm=self.is_warm)
        self.is_warm = True
        return RelaxedSolution(result["flow"], result.values[self._stocks], fixed, result.cost)

    def _shares_of_runs(self, series: Mapping[str, Floats], weights: Floats) -> Floats:
        """[scenario, stock, run]. If a day keeps k of a level, n days move it 1 + k + … + kⁿ⁻¹."""
        network, days = self._network, weights[self._near_days :]
        stocks = [stock for stock in network.stocks.values() if not stock.daily]
        scenarios, _, steps = self.shape
        shares = np.ones((scenarios, len(stocks), len(days)))
        for index, stock in enumerate(stocks):
            if stock.name not in network.counts:  # those start each day as the last one ended
                retention = stock.update.coefficient(stock.name).evaluate(series)
                by_step = np.broadcast_to(retention, (scenarios, steps))
                kept = by_step.reshape(scenarios, len(weights), -1).prod(2)[:, self._near_days :]
                is_lossless = kept > 1 - 1e-9
                lost = np.where(is_lossless, 1, 1 - kept**days)
                shares[:, index] = np.where(is_lossless, 1 / days, (1 - kept) / lost)
        return shares


def _recurs(network: Network, variable: Any) -> bool:
    """Whether its cost falls due on each day of a run, unlike what the last level costs."""
    kind, name = variable.parent_component().local_name, variable.index()[0]
    if kind in ("flow", "below_due", "first_runs"):
        return True
    return network.stocks[name].daily or (kind == "stock" and not network.stocks[name].end_prices)
