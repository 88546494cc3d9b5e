"""The joint chance-constrained MILP: the p-efficient point whose schedule is cheapest."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray
from pyomo.common.gc_manager import PauseGC
from pyomo.repn import generate_standard_repn

from memg_baselines.milp.highs import Highs, SolverError
from memg_baselines.milp.matrix import Matrix, Numbers
from memg_baselines.milp.model import Block, add_dispatch, fill_series, variable_size
from memg_baselines.milp.plan import Plan, rounding_of
from memg_baselines.oracle.planner import Planner
from memg_baselines.p_efficient.point import days_to_drop, share_to_drop
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

# What the chance-constrained MILP refuses.


def check_arguments(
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
    for name, courses in days.items():
        if name not in network.inputs:
            raise InputError(f"days: no input {name!r}; {suggest(name, list(network.inputs))}")
        if np.shape(courses) != shape or not np.size(courses) or not np.isfinite(courses).all():
            raise InputError(
                f"days: {name!r} should have as many days as the others, "
                f"each of {network.day_steps} finite numbers"
            )
        if signs.get(name) not in (1, -1):
            raise InputError(f"signs: {name!r} should have +1 or -1, not {signs.get(name)}")


def check_linear(network: Network, uncertain: set[str]) -> None:
    """An uncertain input may multiply a known series or one binary, and nothing else."""
    binaries = {name for name, flow in network.flows.items() if flow.binary}
    known = set(network.series_names) - uncertain
    formulas = [*network.balances.values(), *network.costs.values()]
    formulas += [flow.max_kw for flow in network.flows.values()]
    formulas += [limit.margin for limit in network.limits.values()]
    formulas += [each for stock in network.stocks.values() for each in (stock.update, stock.due)]
    for factors in (factors for formula in formulas for factors in formula.terms):
        unknown = sorted((f for f in factors if f not in known), key=lambda f: f not in uncertain)
        if len(unknown) > 1 and (len(unknown) > 2 or unknown[1] not in binaries):
            raise InputError(
                f"the cheapest point cannot take {unknown[0]!r} as uncertain, "
                f"since it multiplies {unknown[-1]!r}"
            )


# Products of a binary and a bounded variable, made linear without error.


def linearize(block: Any) -> None:
    """Rewrite the block's rows and `cost`. Their parameters keep the values they have now."""
    rows = list(block.component_data_objects(pyo.Constraint, active=True))
    block.product = pyo.VarList()
    block.product_limits = pyo.ConstraintList()
    products: dict[tuple[int, int], Any] = {}

    def product(first: Any, second: Any) -> Any:
        on, amount = (first, second) if first.is_binary() else (second, first)
        if (key := (id(on), id(amount))) not in products:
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


# All the p-efficient points of some days, as the feasible set of a MILP.
#
# Days are [day, coordinate], and signed so that a point covers the days at or above it.


SEEDS = 16  # about this many days start a greedy search


def efficient_above(days: Floats, point: Floats, needed: int) -> Floats:
    """A p-efficient point at or above `point`, which must cover `needed` days."""
    point, covered = point.copy(), days[(days >= point).all(axis=1)]
    for j in range(len(point)):
        point[j] = np.sort(covered[:, j])[-needed]
        covered = covered[covered[:, j] >= point[j]]
    return point


def greedy_point(days: Floats, needed: int, weights: Floats) -> Floats:
    """A p-efficient point with a high weighted sum; not always the highest."""
    weighted = days * weights
    seeds = np.argsort(-weighted.sum(axis=1), kind="stable")[:needed][:: max(needed // SEEDS, 1)]

    def height(kept: list[int]) -> float:
        return float(weighted[kept].min(axis=0).sum())

    grown = sorted((_grown(weighted, seed, needed) for seed in seeds.tolist()), key=height)
    kept = max((_swapped(weighted, each) for each in grown[-3:]), key=height)
    return efficient_above(days, days[kept].min(axis=0), needed)


def _grown(days: Floats, seed: int, needed: int) -> list[int]:
    """From one day, by adding in turn the day that lowers the envelope least."""
    kept, envelopes = [seed], days
    while len(kept) < needed:
        envelopes = np.minimum(envelopes, days[kept[-1]])
        sums = envelopes.sum(axis=1)
        sums[kept] = -np.inf
        kept.append(int(sums.argmax()))
    return kept


def _swapped(days: Floats, kept: list[int]) -> list[int]:
    """Exchange a kept day for another, for as long as that raises the envelope."""
    for _ in range(len(days) if len(kept) > 1 else 0):
        lowest, second = np.partition(days[kept], 1, axis=0)[:2]
        without = np.where(days[kept] == lowest, second, lowest)
        sums = np.array([np.minimum(days, envelope).sum(axis=1) for envelope in without])
        sums[:, kept] = -np.inf
        if sums.max() <= lowest.sum():
            break
        place, day = divmod(int(sums.argmax()), len(days))
        kept = [*kept[:place], day, *kept[place + 1 :]]
    return kept


def is_covered(days: Floats, point: Floats) -> NDArray[np.bool_]:
    return np.all(days >= point, axis=1)


def add_envelopes(block: Any, days: Floats, needed: int) -> list[Any]:
    """Each coordinate of a point that covers `needed` days, and would not if any were raised.

    A coordinate is a number, or a variable that climbs the days' sorted values one rung at a time.
    `block.dropped` is 1 for exactly the days that the point does not cover.
    """
    count = len(days)
    highest = np.sort(days, axis=0)[-needed]
    ladders = {j: np.unique(days[days[:, j] <= top, j]) for j, top in enumerate(highest)}
    ladders = {j: rungs for j, rungs in ladders.items() if len(rungs) > 1}
    block.dropped = pyo.Var(range(count), within=pyo.Binary)
    block.point = pyo.Var(list(ladders), bounds=lambda _, j: tuple(ladders[j][[0, -1]].tolist()))
    block.height = pyo.Constraint(list(ladders))  # its dual is the coordinate's marginal cost
    block.climbed = pyo.VarList(bounds=(0, 1))
    block.covering = pyo.ConstraintList()  # the point covers enough days
    block.efficient = pyo.ConstraintList()  # and is as high as that allows

    # Days beyond the needed ones stay covered only if, in every coordinate, more than as many tie
    # on the point's rung. Without such ties there are none.
    ties = (np.unique(days[days[:, j] <= highest[j], j], return_counts=True)[1] for j in ladders)
    most_spare = min([count - needed, *(int(each.max()) - 1 for each in ties)])
    block.spare = pyo.Var(bounds=(0, most_spare))
    block.covering.add(sum(block.dropped.values()) + block.spare == count - needed)

    passed_by: list[list[Any]] = [[] for _ in range(count)]
    for j, rungs in ladders.items():
        reached, height = 1, float(rungs[0])
        for value, rise in zip(rungs, np.diff(rungs).tolist(), strict=False):
            on_rung, climbed = np.flatnonzero(days[:, j] == value).tolist(), block.climbed.add()
            block.covering.add(climbed <= reached)
            for day in on_rung:
                block.covering.add(climbed <= block.dropped[day])
                passed_by[day].append(climbed)
            stays, kept = reached - climbed, sum(1 - block.dropped[day] for day in on_rung)
            block.efficient.add(kept >= stays)
            if most_spare:
                block.efficient.add(kept >= stays + block.spare - most_spare * (1 - stays))
            reached, height = climbed, height + rise * climbed
        block.height[j] = block.point[j] == height
    for day, rungs_above in enumerate(passed_by):
        block.efficient.add(block.dropped[day] <= sum(rungs_above))
    return [block.point[j] if j in ladders else float(top) for j, top in enumerate(highest)]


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
