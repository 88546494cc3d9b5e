"""The dispatch MILP, written from a network's primitives. It knows no device."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyomo.core as pyo

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.penalties import OwnUnserved, covered_demand, miss_prices
from memg_env.model.primitives import Flow
from memg_env.utils.array_types import Floats

# The either/or of each switch, bounded by what can really flow.
#
# A bound of x ≤ max_kw · b alone lets the relaxation import and export at once, up to whatever
# limits
# were typed. But while one side of a switch runs, its carrier must balance without the other side.
# So it gives no more than that step's loads and the other flows can take, and takes no more than
# they can give.


def add_switches(block: Any, network: Network, values: list[dict[str, Any]]) -> None:
    """In a block of their own: the LP relaxation leaves it out."""
    switches = block.switches = pyo.Block()
    pairs = [(switch.first, switch.second) for switch in network.switches]
    switches.first_runs = pyo.Var(pairs, block.steps, within=pyo.Binary)
    switches.either = pyo.Constraint(pyo.Any)
    switches.balanced = pyo.Constraint(pyo.Any)
    for name, other, runs in _sides(block):
        for t, now in enumerate(values):
            limit_kw = network.flows[name].max_kw.evaluate(now)
            switches.either[name, other, t] = now[name] <= limit_kw * runs[t]
    _add_bounds(block, switches.balanced, network, values, by_use=False)


def tighten_switches(block: Any, network: Network, values: list[dict[str, Any]]) -> None:
    """For a relaxation that is only rounded: a side gives no more than the others really take."""
    block.switches.used = pyo.Constraint(pyo.Any)
    _add_bounds(block, block.switches.used, network, values, by_use=True)


def _sides(block: Any) -> Iterator[tuple[str, str, list[Any]]]:
    """Each side of each switch, with its rival and whether it runs in each step."""
    first_runs = block.switches.first_runs
    for first, second in dict.fromkeys(index[:2] for index in first_runs):
        yield first, second, [first_runs[first, second, t] for t in block.steps]
        yield second, first, [1 - first_runs[first, second, t] for t in block.steps]


def _add_bounds(
    block: Any, rows: Any, network: Network, values: list[dict[str, Any]], by_use: bool
) -> None:
    for name, other, runs in _sides(block):
        bounds = list(_bounds(network, network.flows[name], network.flows[other], by_use))
        for t, now in enumerate(values):
            for carrier, known, variable in bounds:
                most_kw = known.evaluate(now) * runs[t] + variable.evaluate(now)
                rows[name, other, carrier, t] = now[name] <= most_kw


def _bounds(
    network: Network, flow: Flow, rival: Flow, by_use: bool
) -> Iterator[tuple[str, Expr, Expr]]:
    """For each carrier, flow ≤ known · (its side runs) + variable, where `known` is of series.

    The other flows count with their limits; or `by_use`, those that are not fixed as they run.
    """
    series = set(network.series_names)
    for carrier, own in flow.carriers.items():
        if own.symbols or carrier not in rival.carriers:
            continue
        others = [
            f for f in network.flows.values() if carrier in f.carriers and f not in (flow, rival)
        ]
        if any(
            f.fixed and f.max_kw.symbols - series and _may_be_negative(network, f) for f in others
        ):
            continue
        known = variable = ZERO
        for other in others:
            share = other.carriers[carrier] / -own.constant
            is_known = not (other.is_penalty or share.symbols or other.max_kw.symbols - series)
            makes_room = max(share.terms.values(), default=0) > 0
            if is_known and (other.fixed or (makes_room and not by_use)):
                known += share * other.max_kw
            elif makes_room:
                variable += share * Expr.symbol(other.name)
        lowest_kw = known.constant - network.magnitude_of(known - known.constant)
        if lowest_kw < network.magnitude_of(flow.max_kw):  # or its own limit is the tighter
            yield carrier, known, variable


def _may_be_negative(network: Network, fixed: Flow) -> bool:
    stocks = (fixed.max_kw.symbols & network.stocks.keys()) - network.counts
    formulas = [fixed.max_kw, *(network.stocks[name].update for name in stocks)]
    return any(scale < 0 for formula in formulas for scale in formula.terms.values())


Block = Any  # Pyomo has no type annotations
Values = dict[str, Any]


def build_model(network: Network, steps: int) -> Block:
    """The cheapest dispatch over `steps`, once `model.series` has been filled in."""
    model = pyo.ConcreteModel("dispatch")
    add_dispatch(model, network, steps)
    model.objective = pyo.Objective(expr=model.cost)
    return model


def minimises_cost(model: Block) -> bool:
    """Whether the objective is still the one that it was built with."""
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return bool(objective.is_minimizing() and objective.expr is model.cost)


def fill_series(model: Block, series: Mapping[str, Floats]) -> None:
    """`series` has all of the network's `parameter_names`."""
    for (name, t), parameter in model.series.items():
        parameter.set_value(float(series[name][t]))


def move_start(model: Block, built_for: Network, old: Network, new: Network) -> None:
    """Let a model that now starts as `old` does start as `new` does. A user's changes stay."""
    if not (
        moved := [n for n, level in new.initial_levels.items() if level != old.stocks[n].initial]
    ):
        return
    for name in moved:
        model.stock[name, -1].bounds = (new.stocks[name].initial,) * 2
    if model.component("unearned") is None:  # `end_price` is paid on the rise from the start
        model.unearned = pyo.Param(mutable=True, initialize=0.0, within=pyo.Reals)
        model.cost.set_value(model.cost.expr + model.unearned)
    rises = ((s, s.initial - built_for.stocks[name].initial) for name, s in new.stocks.items())
    model.unearned.set_value(sum(stock.end_price * rise for stock, rise in rises))


def variable_size(network: Network, variable: Any) -> float:
    """The magnitude of one of the model's variables; NaN if someone else has added it."""
    if variable.is_integer():
        return 1.0
    index = variable.index()
    return network.magnitudes.get(index[0], math.nan) if isinstance(index, tuple) else math.nan


def build_scenario_model(network: Network, steps: int, scenarios: int) -> Block:
    """The cheapest dispatch on average over scenarios, in which the agent decides alike in all."""
    model = pyo.ConcreteModel("scenarios")
    model.scenario = pyo.Block(range(scenarios), rule=lambda b, _: add_dispatch(b, network, steps))
    decided = {name for action in network.actions for name in action.planned.symbols}
    model.shared = pyo.Constraint(
        range(1, scenarios),
        [name for name in network.flows if name in decided],
        range(steps),
        rule=lambda m, s, flow, t: m.scenario[s].flow[flow, t] == m.scenario[0].flow[flow, t],
    )
    model.objective = pyo.Objective(expr=sum(b.cost for b in model.scenario.values()) / scenarios)
    return model


def add_runs(block: Block, network: Network, first_day: int) -> None:
    """Let each day from `first_day` on stand for a run of like days.

    A stock's level after such a day becomes that after the run. The day itself makes the
    `share_of_run` of that change.
    """
    day_steps = network.day_steps
    last_steps = range((first_day + 1) * day_steps - 1, len(block.steps), day_steps)
    names = [name for name, stock in network.stocks.items() if not stock.daily]
    block.share_of_run = pyo.Param(names, last_steps, mutable=True, initialize=1.0)
    for (name, t), share in block.share_of_run.items():
        opening, now = block.stock[name, t - day_steps], values_at(block, network, t)
        block.stock_update[name, t] = (
            share * (block.stock[name, t] - opening)
            == network.stocks[name].update.evaluate(now) - opening
        )


def add_dispatch(
    block: Block, network: Network, steps: int, chosen: Mapping[str, Sequence[Any]] | None = None
) -> None:
    """Every component is indexed by a name, then by the step.

    An input in `chosen` is not read from `block.series`: it has a variable or number in each step.
    """
    chosen = chosen or {}
    block.steps = pyo.RangeSet(0, steps - 1)
    series = network.parameter_names
    block.series = pyo.Param(series, block.steps, mutable=True, initialize=0.0, within=pyo.Reals)
    block.flow = pyo.Var(list(network.flows), block.steps, bounds=(0, None))
    # A stock's level after the step; at step -1 it is the initial level.
    block.stock = pyo.Var(list(network.stocks), range(-1, steps))

    values = [values_at(block, network, t) for t in block.steps]
    for t, now in enumerate(values):
        now |= {name: course[t] for name, course in chosen.items()}
    _add_flow_limits(block, network, values, set(series) - chosen.keys())
    _add_balances(block, network, values)
    _add_stocks(block, network, values)
    add_switches(block, network, values)
    block.limit = pyo.Constraint(
        list(network.limits),
        block.steps,
        rule=lambda _, name, t: network.limits[name].margin.evaluate(values[t]) >= 0,
    )
    step_cost = Expr.sum(network.costs.values()) * network.step_hours
    block.cost = pyo.Expression(
        expr=sum(map(step_cost.evaluate, values)) + _settlement(block, network)
    )


def values_at(block: Block, network: Network, t: int) -> Values:
    """What stands for each symbol of the network's equations in step `t`."""
    now = {name: block.series[name, t] for name in network.series_names}
    now |= {name: block.flow[name, t] for name in network.flows}
    for name, stock in network.stocks.items():
        settled = t > 0 and network.is_due(stock, t - 1, len(block.steps))
        now[name] = stock.target if settled else block.stock[name, t - 1]
    return now


def _settlement(block: Block, network: Network) -> Any:
    """The penalties for missed levels, less the value of what is left."""
    stocks, last = network.stocks, block.steps.last()
    missed = [*block.below_target.items(), *block.below_due.items()]
    missed += [
        (key, kwh) for key, kwh in block.above_target.items() if not stocks[key[0]].may_exceed
    ]
    prices = miss_prices(network)
    left = (s.end_price * (block.stock[name, last] - s.initial) for name, s in stocks.items())
    return sum(prices[name] * kwh for (name, _), kwh in missed) - sum(left)


def _add_flow_limits(block: Block, network: Network, values: list[Values], given: set[str]) -> None:
    block.flow_limit = pyo.Constraint(pyo.Any)
    for name, flow in network.flows.items():
        if flow.is_penalty:
            continue
        follows_a_variable = flow.max_kw.symbols - given
        for t, now in enumerate(values):
            power, limit = now[name], flow.max_kw.evaluate(now)
            if flow.binary:
                power.domain = pyo.Binary
            if follows_a_variable:
                power.setlb(None if flow.fixed else 0)
                block.flow_limit[name, t] = power == limit if flow.fixed else power <= limit
            else:
                power.bounds = (limit if flow.fixed else 0, limit)


def _add_balances(block: Block, network: Network, values: list[Values]) -> None:
    block.balance = pyo.Constraint(
        network.carriers,
        block.steps,
        rule=lambda _, carrier, t: network.balances[carrier].evaluate(values[t]) == 0,
    )
    block.unserved_limit = pyo.Constraint(pyo.Any)
    for unserved in network.unserved:
        key = unserved.name if isinstance(unserved, OwnUnserved) else next(iter(unserved.carriers))
        demand = covered_demand(network, unserved)
        for t, now in enumerate(values):
            block.unserved_limit[key, t] = now[unserved.name] <= demand.evaluate(now)


def _add_stocks(block: Block, network: Network, values: list[Values]) -> None:
    stocks, steps = network.stocks, len(values)
    for (name, t), level in block.stock.items():
        stock = stocks[name]
        limits = (stock.initial, stock.initial) if t < 0 else (stock.minimum, stock.maximum)
        level.bounds = tuple(limit if math.isfinite(limit) else None for limit in limits)
        if stock.corridor and t >= 0:
            level.bounds = tuple(block.series[bound, t] for bound in stock.corridor.bounds)

    block.stock_update = pyo.Constraint(
        list(stocks),
        block.steps,
        rule=lambda b, name, t: b.stock[name, t] == stocks[name].update.evaluate(values[t]),
    )

    due = [
        (name, t) for name in stocks for t in block.steps if network.is_due(stocks[name], t, steps)
    ]
    block.above_target = pyo.Var(due, bounds=(0, None))
    block.below_target = pyo.Var(due, bounds=(0, None))
    block.target = pyo.Constraint(pyo.Any)
    for name, t in due:
        block.target[name, t] = (
            block.stock[name, t] - stocks[name].target
            == block.above_target[name, t] - block.below_target[name, t]
        )

    timed = [name for name, stock in stocks.items() if stock.due]
    block.below_due = pyo.Var(timed, block.steps, bounds=(0, None))
    block.due = pyo.Constraint(
        timed,
        block.steps,
        rule=lambda b, name, t: (
            b.stock[name, t] + b.below_due[name, t] >= stocks[name].due.evaluate(values[t])
        ),
    )
