"""The dispatch MILP in Pyomo, written from a network's primitives. It knows no device.

It is a unit commitment and economic dispatch over flows x and stocks s, given the series z:

    minimise    Δ Σ_t (c_t · x_t + f_t) + π · misses + v⁻ · (s_0 − s_T)⁺ − v⁺ · (s_T − s_0)⁺
    subject to  Σ_j a_kjt x_jt = 0                            the balance of each carrier k
                0 ≤ x_t ≤ u(z_t, s_t−1)                       the flows' limits; some x are binary
                s_t = F(z_t, s_t−1, x_t),  s_min ≤ s_t ≤ s_max
                G(z_t, s_t−1, x_t) ≥ 0                        ramps and other limits
                0 ≤ x_1t ⊥ x_2t ≥ 0                           each switch

Unserved load is a flow too, priced at the value of lost load. docs/oracle.md explains the symbols.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pyomo.core as pyo

from memg_env.model.expr import ZERO, Expr
from memg_env.model.network import Network
from memg_env.model.penalties import OwnUnserved, covered_demand, miss_prices
from memg_env.model.primitives import Equation, Flow, Implied
from memg_env.utils.array_types import Floats

Block = Any  # Pyomo has no type annotations
Values = dict[str, Any]


def build_model(network: Network, steps: int) -> Block:
    """The cheapest dispatch over `steps`, once `model.series` has been filled in."""
    model = pyo.ConcreteModel("dispatch")
    add_dispatch(model, network, steps)
    model.objective = pyo.Objective(expr=model.cost)
    return model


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
    block.initial_level = pyo.Param(
        list(network.stocks),
        mutable=True,
        initialize=dict(network.initial_levels),
        within=pyo.Reals,
    )
    block.flow = pyo.Var(list(network.flows), block.steps, bounds=(0, None))
    # A stock's level after the step; at step -1 it is the initial level.
    block.stock = pyo.Var(list(network.stocks), range(-1, steps))

    values = [_values_at(block, network, t) for t in block.steps]
    for t, now in enumerate(values):
        now |= {name: by_step[t] for name, by_step in chosen.items()}
    _add_flow_limits(block, network, values, set(series) - chosen.keys())
    _add_balances(block, network, values)
    _add_stocks(block, network, values)
    _add_switches(block, network, values)
    _add_limits(block, network, values)
    step_cost = Expr.sum(network.costs.values()) * network.step_hours
    block.cost = pyo.Expression(
        expr=sum(map(step_cost.evaluate, values)) + _settlement(block, network)
    )


def minimises_cost(model: Block) -> bool:
    """Whether the objective is still the one that it was built with."""
    (objective,) = model.component_data_objects(pyo.Objective, active=True)
    return bool(objective.is_minimizing() and objective.expr is model.cost)


def fill_series(model: Block, series: Mapping[str, Floats]) -> None:
    """`series` has all of the network's `parameter_names`."""
    for (name, t), parameter in model.series.items():
        parameter.set_value(float(series[name][t]))


def variable_size(network: Network, variable: Any) -> float:
    """The magnitude of one of the model's variables; NaN if someone else has added it."""
    if variable.is_integer() or variable.parent_component().local_name == "beyond":
        return 1.0
    index = variable.index()
    return network.magnitudes.get(index[0], math.nan) if isinstance(index, tuple) else math.nan


def build_scenario_model(network: Network, steps: int, scenarios: int) -> Block:
    """The extensive form of a stochastic programme: the least mean cost over scenarios.

    Its non-anticipativity rows make the agent decide alike in all. There is one for each step, of
    which a two-stage problem keeps the present step's.
    """
    model = pyo.ConcreteModel("scenarios")
    model.scenario = pyo.Block(range(scenarios), rule=lambda b, _: add_dispatch(b, network, steps))
    decided = {name for action in network.actions for name in action.planned.symbols}
    model.non_anticipativity = pyo.Constraint(
        range(1, scenarios),
        [name for name in network.flows if name in decided],
        range(steps),
        rule=lambda m, s, flow, t: m.scenario[s].flow[flow, t] == m.scenario[0].flow[flow, t],
    )
    model.objective = pyo.Objective(expr=sum(b.cost for b in model.scenario.values()) / scenarios)
    return model


def tighten_switches(block: Block, network: Network) -> None:
    """For a relaxation that is only rounded: a side gives no more than the others really take."""
    values = [_values_at(block, network, t) for t in block.steps]
    block.switches.used = pyo.Constraint(pyo.Any)
    _add_switch_bounds(block, block.switches.used, network, values, by_use=True)


def _values_at(block: Block, network: Network, t: int) -> Values:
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
    cost = sum(prices[name] * kwh for (name, _), kwh in missed)
    for name, stock in stocks.items():
        if stock.end_prices:
            shortfall, surplus = (block.series[price, last] for price in stock.end_prices)
            cost -= surplus * (block.stock[name, last] - block.initial_level[name])
            if (name, last) in block.below_start:
                cost += (shortfall - surplus) * block.below_start[name, last]
    return cost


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


def _add_limits(block: Block, network: Network, values: list[Values]) -> None:
    def row(_: Block, name: str, t: int) -> Any:
        margin = network.limits[name].margin.evaluate(values[t])
        return margin == 0 if isinstance(network.limits[name], Equation) else margin >= 0

    needed = [name for name, limit in network.limits.items() if not isinstance(limit, Implied)]
    block.limit = pyo.Constraint(needed, block.steps, rule=row)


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
        if t < 0:
            level.bounds = block.initial_level[name], block.initial_level[name]
        elif stock.corridor:
            level.bounds = tuple(block.series[bound, t] for bound in stock.corridor.bounds)
        else:
            limits = stock.minimum, stock.maximum
            level.bounds = tuple(limit if math.isfinite(limit) else None for limit in limits)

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

    kinked = [(n, steps - 1) for n, s in stocks.items() if len(set(s.end_prices or ())) > 1]
    block.below_start = pyo.Var(kinked, bounds=(0, None))
    block.start = pyo.Constraint(
        kinked,
        rule=lambda b, name, t: b.stock[name, t] + b.below_start[name, t] >= b.initial_level[name],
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


def _add_switches(block: Block, network: Network, values: list[Values]) -> None:
    """Big-M rows, first ≤ M₁·b and second ≤ M₂·(1 − b), in a block that the relaxation leaves out.

    With each flow's limit as M, an LP with these rows may still import and export at once, up to
    whatever limits were typed. But while one side runs, its carrier must balance without the other.
    So valid inequalities hold it to what that step's loads and other flows can take or give.
    """
    switches = block.switches = pyo.Block()
    pairs = [(switch.first, switch.second) for switch in network.switches]
    switches.first_runs = pyo.Var(pairs, block.steps, within=pyo.Binary)
    switches.either = pyo.Constraint(pyo.Any)
    switches.balanced = pyo.Constraint(pyo.Any)
    for name, other, runs in _sides(block):
        for t, now in enumerate(values):
            limit_kw = network.flows[name].max_kw.evaluate(now)
            switches.either[name, other, t] = now[name] <= limit_kw * runs[t]
    _add_switch_bounds(block, switches.balanced, network, values, by_use=False)


def _sides(block: Block) -> Iterator[tuple[str, str, list[Any]]]:
    """Each side of each switch, with its rival and whether it runs in each step."""
    first_runs = block.switches.first_runs
    for first, second in dict.fromkeys(index[:2] for index in first_runs):
        yield first, second, [first_runs[first, second, t] for t in block.steps]
        yield second, first, [1 - first_runs[first, second, t] for t in block.steps]


def _add_switch_bounds(
    block: Block, rows: Any, network: Network, values: list[Values], by_use: bool
) -> None:
    for name, other, runs in _sides(block):
        bounds = list(_switch_bounds(network, network.flows[name], network.flows[other], by_use))
        for t, now in enumerate(values):
            for carrier, known, variable in bounds:
                most_kw = known.evaluate(now) * runs[t] + variable.evaluate(now)
                rows[name, other, carrier, t] = now[name] <= most_kw


def _switch_bounds(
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
