"""The joint chance-constrained MILP: the p-efficient point whose schedule is cheapest."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC

from memg_baselines.optimize.chance_checks import check_arguments, check_linear
from memg_baselines.optimize.envelopes import (
    add_envelopes,
    efficient_above,
    greedy_point,
    is_covered,
)
from memg_baselines.optimize.highs import Highs, SolverError
from memg_baselines.optimize.ladder import days_to_drop, share_to_drop
from memg_baselines.optimize.matrix import Matrix, Numbers
from memg_baselines.optimize.model import Block, add_dispatch, fill_series, variable_size
from memg_baselines.optimize.plan import Plan, rounding_of
from memg_baselines.optimize.planner import Planner
from memg_baselines.optimize.products import linearize
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats

# Where the days are the only binaries, the relaxation is so tight that plain branching is quickest.
DAYS_ALONE = {
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}


@dataclass(frozen=True)
class CheapestPoint:
    profiles: dict[str, Floats]  # for each uncertain input, a value in each step
    cost: float  # of the best schedule for them
    bound: float  # no p-efficient point has a cheaper schedule; -inf if time ran out early
    status: str  # "optimal" or "time_limit"


def cheapest_point(
    network: Network,
    series: Mapping[str, Floats],
    levels: Mapping[str, float],
    days: Mapping[str, Floats],
    signs: Mapping[str, int],
    confidence: float,
    time_limit_s: float = 60.0,
) -> CheapestPoint:
    """Of all the p-efficient points of `days`, the one whose schedule for a day costs least.

    A point has a value for each uncertain input in each step. It covers a day if it lies at or
    below that day in all values of sign +1, and at or above it in all of sign −1. It is p-efficient
    if it covers a share `confidence` of the days, and would not if any one value moved towards
    them. So it is the envelope of the days that it covers. No other point competes, even where
    less sun or more load would be cheaper.

    Args:
        network: The plant's equations.
        series: One day of each of `network.series_names`; those in `days` are not read.
        levels: The stocks at the start of the day.
        days: For each uncertain input, its equally likely courses as [day, step].
        signs: For each of them, +1 for a renewable or −1 for a load.
        confidence: The share of the days to cover, above 0 and at most 1.
        time_limit_s: When the search stops. If it is not done by then, the point with the largest
            sum, that of `p_efficient_point`, is tried too, however long that takes.
    """
    deadline = time.monotonic() + time_limit_s
    check_arguments(network, days, signs, confidence, time_limit_s)
    check_linear(network, set(days))
    problem = _Problem(network, series, levels, days, signs, confidence)
    best = problem.priced(problem.greedy_point())
    bound = best.plan.bound if problem.has_one_point() else -np.inf
    for has_switches in (False, True):  # they are seldom needed, and slow the search down
        if not best.meets(bound) and time.monotonic() < deadline:
            best, lowest = problem.search(best, has_switches, deadline)
            bound = max(bound, lowest)
    if not best.meets(bound):
        best = problem.cheaper(best, problem.largest_point())
    cost, status = best.plan.cost, "optimal" if best.meets(bound) else "time_limit"
    return CheapestPoint(problem.profiles(best.point), cost, min(bound, cost), status)


class _Priced(NamedTuple):
    point: Floats
    plan: Plan
    rounding: float  # of its cost

    def meets(self, bound: float) -> bool:
        return self.plan.cost - bound <= self.rounding


class _Problem:
    """Days and points are signed, and hold all inputs of one step before those of the next."""

    def __init__(
        self,
        network: Network,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        days: Mapping[str, Floats],
        signs: Mapping[str, int],
        confidence: float,
    ) -> None:
        if min(signs.values()) < 0:  # a corridor is not linear in its load
            network = network.without_corridors()
        self._network, self._series, self._levels = network, series, levels
        self._signs = {name: int(signs[name]) for name in days}
        courses = [sign * np.asarray(days[name], float) for name, sign in self._signs.items()]
        count = len(courses[0])
        self._days = np.stack(courses, axis=-1).reshape(count, -1)
        self._share, self._budget = np.full(count, 1 / count), share_to_drop(confidence)
        self._needed = count - int((self._share[:-1].cumsum() <= self._budget).sum())
        self._planner = Planner(network, network.day_steps)

    def profiles(self, point: Floats) -> dict[str, Floats]:
        return {name: course + 0.0 for name, course in self._courses(point).items()}

    def priced(self, point: Floats) -> _Priced:
        series = {**self._series, **self.profiles(point)}
        plan = self._planner.solve(series, self._levels)
        return _Priced(point, plan, rounding_of(self._network, series, plan))

    def cheaper(self, best: _Priced, point: Floats) -> _Priced:
        other = best if np.array_equal(point, best.point) else self.priced(point)
        return other if other.plan.cost < best.plan.cost else best

    def has_one_point(self) -> bool:
        highest = np.sort(self._days, axis=0)[-self._needed]
        return bool(is_covered(self._days, highest).sum() >= self._needed)

    def greedy_point(self) -> Floats:
        weights = [1 / self._network.magnitudes[name] for name in self._signs]
        return greedy_point(self._days, self._needed, np.tile(weights, self._network.day_steps))

    def largest_point(self) -> Floats:
        return self._envelope(days_to_drop(self._days, self._share, self._budget))

    def search(self, start: _Priced, has_switches: bool, deadline: float) -> tuple[_Priced, float]:
        """The best point that the MILP finds in time, and a bound for all."""
        network = self._network
        with PauseGC():
            model = self._model(has_switches)
            matrix = Matrix(model)
        numbers, dropped = matrix.numbers(np.empty(0)), matrix.columns(model.days.dropped.values())
        sizes = np.array([variable_size(network, variable) for variable in matrix.variables])
        typical_cost = network.typical_price * network.typical_kw * network.step_hours

        def highs(**options: float) -> Highs:
            left_s = max(deadline - time.monotonic(), 0.0)
            return Highs(matrix, left_s, sizes, typical_cost, **options)

        def fixed_at(point: Floats) -> Numbers:
            lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()
            lower[dropped] = upper[dropped] = ~is_covered(self._days, point)
            return numbers._replace(column_lower=lower, column_upper=upper)

        def greedy_by_marginal_cost() -> Floats:
            relaxation, weights = highs(), np.zeros(len(start.point))
            relaxation.solve(fixed_at(start.point), np.zeros_like(matrix.integer))
            for row, dual in zip(matrix.constraints, relaxation.duals(), strict=True):
                if row.parent_component() is model.days.height:
                    weights[row.index()] = max(-dual, 0.0)
            return greedy_point(self._days, self._needed, weights)

        options = DAYS_ALONE if matrix.integer.sum() == len(dropped) else {}
        best = self.cheaper(start, greedy_by_marginal_cost())
        try:
            first = highs().solve(fixed_at(best.point), matrix.integer).values
            gap = start.rounding / 10
            result = highs(**options).solve(numbers, matrix.integer, start=first, gap=gap)
        except SolverError:
            if time.monotonic() < deadline:
                raise
            return best, -np.inf
        return self.cheaper(best, self._envelope(result.values[dropped] > 0.5)), result.bound

    def _model(self, has_switches: bool) -> Block:
        """The dispatch, with the uncertain inputs free to be any p-efficient point."""
        network, model = self._network, pyo.ConcreteModel("cheapest point")
        model.days = pyo.Block()
        point = np.fromiter(add_envelopes(model.days, self._days, self._needed), object)
        dispatch = model.dispatch = pyo.Block()
        add_dispatch(dispatch, network, network.day_steps, self._courses(point))
        any_day = {**self._series, **self.profiles(self._days[0])}
        fill_series(dispatch, network.with_corridors(any_day))
        for name, level in network.observed(self._levels).items():
            dispatch.stock[name, -1].bounds = level, level
        if not has_switches:
            dispatch.switches.deactivate()
        linearize(dispatch)
        model.objective = pyo.Objective(expr=dispatch.cost)
        return model

    def _courses(self, point: NDArray[Any]) -> dict[str, Any]:
        by_input = point.reshape(-1, len(self._signs)).T
        return {n: sign * row for (n, sign), row in zip(self._signs.items(), by_input, strict=True)}

    def _envelope(self, is_dropped: NDArray[np.bool_]) -> Floats:
        """A solver may overlook a rise that is tiny beside the others."""
        return efficient_above(self._days, self._days[~is_dropped].min(axis=0), self._needed)
