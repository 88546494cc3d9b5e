"""The joint chance-constrained MILP: the p-efficient point whose schedule is cheapest."""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC

from memg_baselines.optimize.envelopes import add_envelopes, efficient_above, is_covered
from memg_baselines.optimize.highs import Highs, SolverError
from memg_baselines.optimize.ladder import days_to_drop, share_to_drop
from memg_baselines.optimize.matrix import Matrix
from memg_baselines.optimize.model import add_dispatch, fill_series, variable_size
from memg_baselines.optimize.plan import rounding_of
from memg_baselines.optimize.planner import Planner
from memg_baselines.optimize.products import linearize
from memg_env.array_types import Floats
from memg_env.errors import InputError, suggest
from memg_env.model.network import Network


@dataclass(frozen=True)
class CheapestPoint:
    profiles: dict[str, Floats]  # for each uncertain input, a value in each step
    cost: float  # of the best schedule for them
    bound: float  # no p-efficient point has a cheaper schedule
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
        time_limit_s: When to stop searching. The point with the largest sum, which is that of
            `p_efficient_point`, is always found first, and the result is never dearer.
    """
    deadline = time.monotonic() + time_limit_s
    _check(network, days, signs, confidence, time_limit_s)
    _check_linear(network, set(days))
    sign = np.array([signs[name] for name in days])
    courses = np.stack([np.asarray(each, float) for each in days.values()], axis=-1) * sign
    signed = courses.reshape(len(courses), -1)
    share, budget = np.full(len(signed), 1 / len(signed)), share_to_drop(confidence)
    needed = len(signed) - int((share[:-1].cumsum() <= budget).sum())
    planner = Planner(network, network.day_steps, time_limit_s)

    def profiles_of(point: Floats) -> dict[str, Floats]:
        return dict(zip(days, (point.reshape(-1, len(days)) * sign).T + 0.0, strict=True))

    point = efficient_above(signed, signed[~days_to_drop(signed, share, budget)].min(0), needed)
    plan = planner.solve({**series, **profiles_of(point)}, levels)
    rounding = rounding_of(network, {**series, **profiles_of(point)}, plan)
    if (point == np.sort(signed, axis=0)[-needed]).all():  # there is no other
        bound = plan.bound
    else:
        bound = -np.inf
        # The switches are seldom needed, and slow the search down.
        for has_switches in (False, True):
            if plan.cost - bound <= rounding or (has_switches and time.monotonic() >= deadline):
                break
            opening = network.observed(levels)
            given = {**series, **profiles_of(point)}
            search = _Search(
                network, given, opening, {n: signs[n] for n in days}, signed, needed, has_switches
            )
            found, lowest = search.improve(point, deadline, rounding / 2)
            bound = max(bound, lowest)
            other = planner.solve({**series, **profiles_of(found)}, levels)
            if other.cost < plan.cost:
                point, plan = found, other
    status = "optimal" if plan.cost - bound <= rounding else "time_limit"
    return CheapestPoint(profiles_of(point), plan.cost, min(bound, plan.cost), status)


class _Search:
    """The dispatch model, with the uncertain inputs free to be any p-efficient point."""

    def __init__(
        self,
        network: Network,
        series: Mapping[str, Floats],
        levels: Mapping[str, float],
        signs: Mapping[str, int],
        days: Floats,
        needed: int,
        has_switches: bool,
    ) -> None:
        self._days, self._needed = days, needed
        with PauseGC():
            model = pyo.ConcreteModel("cheapest point")
            model.days = pyo.Block()
            point = add_envelopes(model.days, days, needed)
            chosen = {
                name: [sign * value for value in point[index :: len(signs)]]
                for index, (name, sign) in enumerate(signs.items())
            }
            add_dispatch(model, network, network.day_steps, chosen)
            fill_series(model, series)
            for name, level in levels.items():
                model.stock[name, -1].bounds = level, level
            if not has_switches:
                model.switches.deactivate()
            model.objective = pyo.Objective(expr=model.cost)
            linearize(model)
            self._matrix = Matrix(model)
        self._numbers = self._matrix.numbers(np.empty(0))
        self._dropped = self._matrix.columns(model.days.dropped.values())
        self._sizes = np.array([variable_size(network, each) for each in self._matrix.variables])
        self._typical_cost = network.typical_price * network.typical_kw * network.step_hours

    def improve(self, point: Floats, deadline: float, gap: float) -> tuple[Floats, float]:
        """The best point found from this one, and a bound for all."""
        numbers, integer = self._numbers, self._matrix.integer
        lower, upper = numbers.column_lower.copy(), numbers.column_upper.copy()
        lower[self._dropped] = upper[self._dropped] = ~is_covered(self._days, point)
        fixed = numbers._replace(column_lower=lower, column_upper=upper)
        try:
            start = self._highs(deadline).solve(fixed, integer)
            result = self._highs(deadline).solve(numbers, integer, start=start.values, gap=gap)
        except SolverError:
            if time.monotonic() < deadline:
                raise
            return point, -np.inf
        envelope = self._days[result.values[self._dropped] < 0.5].min(axis=0)
        return efficient_above(self._days, envelope, self._needed), result.bound

    def _highs(self, deadline: float) -> Highs:
        left_s = max(deadline - time.monotonic(), 0.0)
        return Highs(self._matrix, left_s, self._sizes, self._typical_cost)


def _check(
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


def _check_linear(network: Network, uncertain: set[str]) -> None:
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
