"""A schedule as a solver returns it, and the checks that it must pass to be called optimal."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from memg_baselines.milp.highs import Result
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.ledger import step_costs, symbol_values
from memg_env.model.network import Network
from memg_env.model.penalties import penalty_range
from memg_env.model.primitives import Excess, Flow, Limit, Switch
from memg_env.utils.array_types import Floats

Columns = NDArray[np.integer]

NEGLIGIBLE = 1e-10  # of a flow's magnitude
MAX_GAP = 1e-6  # of all the money that changes hands


@dataclass(frozen=True)
class Plan:
    flows: dict[str, Floats]  # kW in each step
    stocks: dict[str, Floats]  # levels after each step
    cost: float
    bound: float
    status: str  # "optimal", "time_limit" or "unproven"
    doubt: str = ""  # why it is "unproven"
    # The carriers that were held to `loads_first.py`'s rule, and the flows that this has added.
    loads_first: frozenset[str] = frozenset()
    accounts: dict[str, Floats] = field(default_factory=dict)
    played_actions: Floats | None = None  # those that gave it, if it was played in the env
    out_of_reach: "Plan | None" = None  # a cheaper one, which no actions give
    is_of_own_model: bool = False  # which its user may have changed

    @property
    def record(self) -> dict[str, Floats]:
        return self.flows | self.stocks

    def actions(self, network: Network, values: Mapping[str, Floats]) -> Floats:
        """[step, action]: what makes the env follow it. `values` are those of `symbol_values`."""
        actions = network.action_following(values, len(next(iter(self.flows.values()))))
        if self.played_actions is not None:  # under `control`, further ones come after these
            actions[:, : self.played_actions.shape[1]] = self.played_actions
        return actions


def plan_of(
    network: Network, result: Result, flow_columns: Columns, stock_columns: Columns
) -> Plan:
    """The columns are [flow, step], and [stock, step] for the levels after each step."""
    floor = [[-np.inf if flow.fixed else 0.0] for flow in network.flows.values()]
    return Plan(
        dict(zip(network.flows, result.values[flow_columns].clip(min=floor), strict=True)),
        dict(zip(network.stocks, result.values[stock_columns], strict=True)),
        result.cost,
        result.bound,
        result.status,
    )


def broken_choice(
    network: Network, flows: Mapping[str, Floats], steps: slice, tolerance: float = NEGLIGIBLE
) -> str:
    """The first switch that runs on both sides, or binary that is split; or nothing."""
    size = network.magnitudes
    for switch in network.switches:
        first, second = flows[switch.first][steps], flows[switch.second][steps]
        least = tolerance * min(size[switch.first], size[switch.second])
        if np.minimum(first, second).max() > least:
            return f"{switch.first} and {switch.second} run at once"
    for name, flow in network.flows.items():
        if flow.binary and np.minimum(flows[name], abs(1 - flows[name]))[steps].max() > tolerance:
            return f"{name} is neither on nor off"
    return ""


def confirmed(network: Network, series: Mapping[str, Floats], plan: Plan, gap: float) -> Plan:
    """The plan of a whole episode, which stays "optimal" only if it passes every check.

    `gap` is what the solver has left between its objective and its bound.
    """
    if plan.status != "optimal":
        return plan
    totals = item_totals(network, series, plan)
    waived = sum(network.negligible(s) for s in network.stocks.values() if s.target is not None)
    waived += sum(
        network.negligible(s) * network.episode_days for s in network.stocks.values() if s.due
    )
    rounding = _rounding(network, totals)
    if doubt := broken_choice(network, plan.flows, slice(None), 1e3 * NEGLIGIBLE):
        return replace(plan, status="unproven", doubt=doubt)
    if not -rounding <= plan.cost - totals.sum() <= rounding + max(penalty_range(network)) * waived:
        doubt = f"its items add up to {totals.sum():.9g}, and its objective is {plan.cost:.9g}"
        return replace(plan, status="unproven", doubt=doubt)
    if gap > rounding:
        return replace(plan, status="unproven", doubt="the solver stopped short of the bound")
    return plan


def rounding_of(network: Network, series: Mapping[str, Floats], plan: Plan) -> float:
    """The largest gap that `confirmed` lets pass."""
    return _rounding(network, item_totals(network, series, plan))


def _rounding(network: Network, totals: Floats) -> float:
    return MAX_GAP * max(float(np.abs(totals).sum()), network.cost_floor)


def item_totals(network: Network, series: Mapping[str, Floats], plan: Plan) -> Floats:
    record = plan.record
    items = step_costs(network, symbol_values(network, series, record), record)
    return np.array(list(items.values())).sum(axis=-1)


# A plan's excesses as the env finds them.


def with_least_excesses(
    network: Network,
    series: Mapping[str, Floats],
    plan: Plan,
    solve: Callable[[Network], Plan] | None = None,
) -> Plan:
    """A solver may give up a car's energy earlier than it must. The env does not.

    That mostly costs the same. But it can also pass a leaving car's energy to the next one, which
    then gives back more than it could. Such a plan is found anew by `solve`, with binaries.
    """
    least = _followed_anew(network, series, plan)
    overdrawn = [
        stock
        for name, stock in network.stocks.items()
        if least.stocks[name].min() < stock.minimum - 1e3 * NEGLIGIBLE * network.magnitudes[name]
    ]
    if solve and any(not s.update.symbols.isdisjoint(network.excesses) for s in overdrawn):
        exact = solve(_with_exact_excesses(network, series))
        flows = {name: exact.flows[name] for name in network.flows}
        return replace(exact, flows=flows, bound=min(max(exact.bound, plan.bound), exact.cost))
    return least


def _with_exact_excesses(network: Network, series: Mapping[str, Floats]) -> Network:
    """excess = max(formula, 0), as the complementarity 0 ≤ excess ⊥ excess − formula ≥ 0."""
    ranges = {name: Interval.around(values) for name, values in series.items()}
    for name, stock in network.stocks.items():
        ranges[name] = Interval(max(stock.minimum, -UNLIMITED), min(stock.maximum, UNLIMITED))
    flows, sizes, switches = dict(network.flows), dict(network.magnitudes), list(network.switches)
    limits = dict(network.limits)
    # As plain limits, since a switch may not hold the flow of an `Excess`.
    limits |= {n: Limit(e.margin, ZERO) for n, e in limits.items() if isinstance(e, Excess)}
    for name, formula in network.excesses.items():
        for flow in formula.symbols & network.flows.keys():
            ranges[flow] = Interval(0, interval_of(flows[flow].max_kw, ranges).high)
        slack, most = f"{name}_slack", max(interval_of(-formula, ranges).high, 0.0)
        flows[slack], sizes[slack] = Flow(slack, {}, Expr.of(most)), sizes[name]
        limits[f"{slack}_counted"] = Limit(Expr.symbol(slack) + formula - Expr.symbol(name), ZERO)
        switches.append(Switch(name, slack))
    return replace(network, flows=flows, limits=limits, magnitudes=sizes, switches=tuple(switches))


def _followed_anew(network: Network, series: Mapping[str, Floats], plan: Plan) -> Plan:
    """With each excess at its least, and the stocks that it moves, so that the actions replay."""
    taken = [name for name in network.excesses if (plan.flows[name] > NEGLIGIBLE).any()]
    if not taken:
        return plan
    flows = plan.flows | {name: plan.flows[name].copy() for name in taken}
    moved = {
        name: s for name, s in network.stocks.items() if not s.update.symbols.isdisjoint(taken)
    }
    stocks = plan.stocks | {name: plan.stocks[name].copy() for name in moved}
    values = symbol_values(network, series, plan.record)
    formulas = [*(network.excesses[name] for name in taken), *(s.update for s in moved.values())]
    read = {symbol for formula in formulas for symbol in formula.symbols}
    levels = {name: stock.initial for name, stock in moved.items()}
    for step in range(len(flows[taken[0]])):
        now = {name: values[name][step] for name in read} | levels
        for name in taken:
            flows[name][step] = now[name] = max(network.excesses[name].evaluate(now), 0.0)
        for name, stock in moved.items():
            stocks[name][step] = levels[name] = stock.update.evaluate(now)
    return replace(plan, flows=flows, stocks=stocks)
