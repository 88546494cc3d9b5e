"""The joint chance-constrained MILP: the p-efficient point whose schedule is cheapest.

    min over schedules y and points x of   cost(y, x)
    subject to   y is a dispatch of the plant whose uncertain inputs are x
                 x is a p-efficient point of the days

The dispatch is the oracle's own model, and the points are those of `mixing_formulation`. A greedy
point is the first incumbent, and warm-starts the MILP. The oracle's planner prices each candidate.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC
from pyomo.repn import generate_standard_repn

from memg_baselines.milp.dispatch import DispatchMatrix
from memg_baselines.milp.highs import HighsSolver, SolverError
from memg_baselines.milp.model import Block, add_dispatch, fill_series
from memg_baselines.milp.plan import cost_tolerance
from memg_baselines.milp.problem import LinearProblem, Mask
from memg_baselines.oracle.planner import Planner
from memg_baselines.p_efficient.greedy import greedy_point, is_covered, raised_to_efficiency
from memg_baselines.p_efficient.mixing_formulation import (
    add_efficient_points,
    days_to_drop,
    droppable_count,
)
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

# Where the days are the only binaries, the relaxation is so tight that plain branching is quickest.
PLAIN_BRANCHING = {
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
        days: For each uncertain input, its equally likely scenarios as [day, step].
        signs: For each of them, +1 for a renewable or −1 for a load.
        confidence: The share of the days to cover, above 0 and at most 1.
        time_limit_s: When the search stops. If it is not done by then, the point with the largest
            sum, that of `p_efficient_point`, is tried too, however long that takes.
    """
    deadline = time.monotonic() + time_limit_s
    _check_arguments(network, days, signs, confidence, time_limit_s)
    _check_linear(network, set(days))
    search = _PointSearch(network, series, levels, days, signs, confidence)
    incumbent = search.priced(search.greedy_point())
    bound = incumbent.bound if search.has_one_point() else -np.inf
    for has_switches in (False, True):  # they are seldom needed, and slow the search down
        if not incumbent.meets(bound) and time.monotonic() < deadline:
            incumbent, milp_bound = search.solve_milp(incumbent, has_switches, deadline)
            bound = max(bound, milp_bound)
    if not incumbent.meets(bound):
        incumbent = search.cheaper(incumbent, search.largest_point())
    return CheapestPoint(
        profiles=search.profiles(incumbent.point),
        cost=incumbent.cost,
        bound=min(bound, incumbent.cost),
        status="optimal" if incumbent.meets(bound) else "time_limit",
    )


class _Candidate(NamedTuple):
    """A point, with the cost of its best schedule."""

    point: Floats
    cost: float
    bound: float  # for this point alone
    cost_tolerance: float

    def meets(self, bound: float) -> bool:
        return self.cost - bound <= self.cost_tolerance


class _PointSearch:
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
        self._network = network
        self._series = series
        self._levels = levels
        self._confidence = confidence
        self._signs = {name: int(signs[name]) for name in days}
        signed = [sign * np.asarray(days[name], float) for name, sign in self._signs.items()]
        count = len(signed[0])
        self._days = np.stack(signed, axis=-1).reshape(count, -1)
        self._shares = np.full(count, 1 / count)
        self._needed = count - droppable_count(self._shares, confidence)
        self._planner = Planner(network, network.day_steps)

    def profiles(self, point: Floats) -> dict[str, Floats]:
        return {name: values + 0.0 for name, values in self._by_input(point).items()}  # no -0.0

    def priced(self, point: Floats) -> _Candidate:
        series = {**self._series, **self.profiles(point)}
        plan = self._planner.solve(series, self._levels)
        return _Candidate(point, plan.cost, plan.bound, cost_tolerance(self._network, series, plan))

    def cheaper(self, incumbent: _Candidate, point: Floats) -> _Candidate:
        if np.array_equal(point, incumbent.point):
            return incumbent
        other = self.priced(point)
        return other if other.cost < incumbent.cost else incumbent

    def has_one_point(self) -> bool:
        """Whether all coordinates can be at their own quantiles at once."""
        quantiles = np.sort(self._days, axis=0)[-self._needed]
        return bool(is_covered(self._days, quantiles).sum() >= self._needed)

    def greedy_point(self) -> Floats:
        weights = [1 / self._network.magnitudes[name] for name in self._signs]
        return greedy_point(self._days, self._needed, np.tile(weights, self._network.day_steps))

    def largest_point(self) -> Floats:
        return self._point_without(days_to_drop(self._days, self._shares, self._confidence))

    def solve_milp(
        self, incumbent: _Candidate, has_switches: bool, deadline: float
    ) -> tuple[_Candidate, float]:
        """The best point that is found in time, and a lower bound on the cost of all points."""
        with PauseGC():
            model = self._model(has_switches)
        matrix = DispatchMatrix(model, self._network, block=model.dispatch)
        problem = matrix.problem()
        dropped = matrix.columns(model.days.dropped.values())
        gap = incumbent.cost_tolerance / 10

        def fixed_at(point: Floats) -> LinearProblem:
            return problem.fixed(dropped, ~is_covered(self._days, point))

        # A better incumbent: greedy again, with each coordinate weighted by what it saves.
        savings = self._marginal_savings(model, matrix, fixed_at(incumbent.point))
        incumbent = self.cheaper(incumbent, greedy_point(self._days, self._needed, savings))

        options = PLAIN_BRANCHING if problem.integer.sum() == len(dropped) else {}
        try:
            start = HighsSolver().solve_milp(
                fixed_at(incumbent.point), time_limit_s=deadline - time.monotonic()
            )
            result = HighsSolver(**options).solve_milp(
                problem, warm_start=start.values, gap=gap, time_limit_s=deadline - time.monotonic()
            )
        except SolverError:
            if time.monotonic() < deadline:
                raise
            return incumbent, -np.inf
        point = self._point_without(result.values[dropped] > 0.5)
        return self.cheaper(incumbent, point), result.bound

    def _marginal_savings(
        self, model: Block, matrix: DispatchMatrix, fixed: LinearProblem
    ) -> Floats:
        """What a unit more of each coordinate saves, from the duals of the LP relaxation."""
        solver = HighsSolver()
        solver.solve_lp(fixed)
        savings = np.zeros(self._days.shape[1])
        for row, dual in zip(matrix.constraints, solver.duals(), strict=True):
            if row.parent_component() is model.days.point_value:
                savings[row.index()] = max(-dual, 0.0)
        return savings

    def _model(self, has_switches: bool) -> Block:
        """The dispatch, with the uncertain inputs free to be any p-efficient point."""
        network = self._network
        model = pyo.ConcreteModel("cheapest point")
        model.days = pyo.Block()
        point = np.fromiter(add_efficient_points(model.days, self._days, self._needed), object)
        dispatch = model.dispatch = pyo.Block()
        add_dispatch(dispatch, network, network.day_steps, self._by_input(point))
        any_day = {**self._series, **self.profiles(self._days[0])}
        fill_series(dispatch, network.with_corridors(any_day))
        for name, level in network.observed(self._levels).items():
            dispatch.stock[name, -1].bounds = level, level
        if not has_switches:
            dispatch.switches.deactivate()
        _linearize_products(dispatch)
        model.objective = pyo.Objective(expr=dispatch.cost)
        return model

    def _by_input(self, point: NDArray[Any]) -> dict[str, Any]:
        """Each input's values by step, without their signs."""
        rows = point.reshape(-1, len(self._signs)).T
        return {n: sign * row for (n, sign), row in zip(self._signs.items(), rows, strict=True)}

    def _point_without(self, is_dropped: Mask) -> Floats:
        """The other days' envelope. It is raised, as a solver may overlook a tiny rise."""
        envelope = self._days[~is_dropped].min(axis=0)
        return raised_to_efficiency(self._days, envelope, self._needed)


def _linearize_products(block: Any) -> None:
    """Replace each product of a binary and a bounded variable by its McCormick envelope.

    That is exact for a binary. The rows' parameters keep the values that they have now.
    """
    rows = list(block.component_data_objects(pyo.Constraint, active=True))
    block.product = pyo.VarList()
    block.product_limits = pyo.ConstraintList()
    products: dict[tuple[int, int], Any] = {}

    def product(first: Any, second: Any) -> Any:
        on, amount = (first, second) if first.is_binary() else (second, first)
        key = id(on), id(amount)
        if key not in products:
            low, high = amount.bounds
            both = products[key] = block.product.add()
            both.bounds = min(low, 0), max(high, 0)
            block.product_limits.add(both >= low * on)
            block.product_limits.add(both <= high * on)
            block.product_limits.add(both >= amount - high * (1 - on))
            block.product_limits.add(both <= amount - low * (1 - on))
        return products[key]

    def linear(expression: Any) -> Any:
        form = generate_standard_repn(expression)
        variables = [*form.linear_vars, *(product(*pair) for pair in form.quadratic_vars)]
        scales = [*form.linear_coefs, *form.quadratic_coefs]
        return form.constant + sum(a * x for a, x in zip(scales, variables, strict=True))

    for row in rows:
        # `polynomial_degree` overlooks a product whose parameter is 0, but `Matrix` does not.
        if not generate_standard_repn(row.body, compute_values=False, quadratic=False).is_linear():
            row.set_value((row.lower, linear(row.body), row.upper))
    block.cost.expr = linear(block.cost.expr)


def _check_arguments(
    network: Network,
    days: Mapping[str, Floats],
    signs: Mapping[str, int],
    confidence: float,
    time_limit_s: float,
) -> None:
    if not 0 < confidence <= 1:
        raise InputError(f"confidence: should be above 0 and at most 1, not {confidence}")
    if not time_limit_s >= 0:
        raise InputError(f"time_limit_s: should be 0 or more, not {time_limit_s}")
    if not days:
        raise InputError("days: should name at least one uncertain input")
    shape = (*np.shape(next(iter(days.values())))[:1], network.day_steps)
    for name, values in days.items():
        if name not in network.inputs:
            raise InputError(f"days: no input {name!r}; {suggest(name, list(network.inputs))}")
        if np.shape(values) != shape or not np.size(values) or not np.isfinite(values).all():
            raise InputError(
                f"days: {name!r} should have as many days as the others, "
                f"each of {network.day_steps} finite numbers"
            )
        if signs.get(name) not in (1, -1):
            raise InputError(f"signs: {name!r} should have +1 or -1, not {signs.get(name)}")


def _check_linear(network: Network, uncertain: set[str]) -> None:
    """An uncertain input may multiply a known series or one binary, and nothing else."""
    binaries = {name for name, flow in network.flows.items() if flow.binary}
    known = set(network.series_names) - uncertain
    formulas = [*network.balances.values(), *network.costs.values()]
    formulas += [flow.max_kw for flow in network.flows.values()]
    formulas += [limit.margin for limit in network.limits.values()]
    formulas += [each for stock in network.stocks.values() for each in (stock.update, stock.due)]
    for formula in formulas:
        for factors in formula.terms:
            variables = [name for name in factors if name not in known]
            variables.sort(key=lambda name: name not in uncertain)  # the uncertain ones first
            if len(variables) > 2 or (len(variables) == 2 and variables[1] not in binaries):
                raise InputError(
                    f"the cheapest point cannot take {variables[0]!r} as uncertain, "
                    f"since it multiplies {variables[-1]!r}"
                )
