"""The dispatch MILP, written from a network's primitives. It knows no device."""

import math
from typing import Any

import pyomo.environ as pyo

from memg_env.model.network import SHORTFALL_PENALTIES, Network
from memg_env.model.primitives import Role

Block = Any  # Pyomo has no type annotations
Values = dict[str, Any]


def build_model(network: Network, steps: int) -> Block:
    """The cheapest dispatch over `steps`, once `model.series` has been filled in."""
    model = pyo.ConcreteModel("dispatch")
    add_dispatch(model, network, steps)
    model.objective = pyo.Objective(expr=model.cost)
    return model


def build_scenario_model(network: Network, steps: int, scenarios: int) -> Block:
    """The cheapest dispatch on average over scenarios, in which the agent decides alike in all."""
    model = pyo.ConcreteModel("scenarios")
    model.scenario = pyo.Block(range(scenarios), rule=lambda b, _: add_dispatch(b, network, steps))
    model.shared = pyo.Constraint(
        range(1, scenarios),
        [flow for action in network.actions for flow in action.flows],
        range(steps),
        rule=lambda m, s, flow, t: m.scenario[s].flow[flow, t] == m.scenario[0].flow[flow, t],
    )
    model.objective = pyo.Objective(expr=sum(b.cost for b in model.scenario.values()) / scenarios)
    return model


def add_dispatch(block: Block, network: Network, steps: int) -> None:
    """Every component is indexed by a name, then by the step."""
    block.steps = pyo.RangeSet(0, steps - 1)
    series = [*network.inputs, *network.timetables]
    block.series = pyo.Param(series, block.steps, mutable=True, initialize=0.0, within=pyo.Reals)
    block.flow = pyo.Var(list(network.flows), block.steps, bounds=(0, None))
    # A stock's level after the step; at step -1 it is the initial level.
    block.stock = pyo.Var(list(network.stocks), range(-1, steps))

    values: list[Values] = []
    for t in block.steps:
        now = {name: block.series[name, t] for name in series}
        now |= {name: block.flow[name, t] for name in network.flows}
        for name, stock in network.stocks.items():
            settled = t > 0 and network.is_due(stock, t - 1, steps)
            now[name] = stock.target if settled else block.stock[name, t - 1]
        values.append(now)

    _add_flow_limits(block, network, values)
    _add_balances(block, network, values)
    _add_stocks(block, network, values)
    _add_switches(block, network, values)
    energy_cost = sum(
        flow.price.evaluate(now) * network.step_hours * now[name]
        for now in values
        for name, flow in network.flows.items()
        if flow.price
    )
    missed_kwh = sum(block.above_target.values()) + sum(block.below_target.values())
    shortfall_kwh = sum(block.shortfall.values())
    block.cost = pyo.Expression(
        expr=energy_cost
        + network.penalty_price * (missed_kwh + SHORTFALL_PENALTIES * shortfall_kwh)
    )


def _add_flow_limits(block: Block, network: Network, values: list[Values]) -> None:
    block.flow_limit = pyo.Constraint(pyo.Any)
    for name, flow in network.flows.items():
        if flow.is_penalty:
            continue
        follows_a_stock = not flow.max_kw.symbols.isdisjoint(network.stocks)
        for t, now in enumerate(values):
            power, limit = now[name], flow.max_kw.evaluate(now)
            if follows_a_stock:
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
    for name, unserved in network.flows.items():
        if unserved.role is Role.UNSERVED:
            (carrier,) = unserved.carriers
            demand = network.demand(carrier)
            for t, now in enumerate(values):
                block.unserved_limit[carrier, t] = now[name] <= demand.evaluate(now)


def _add_stocks(block: Block, network: Network, values: list[Values]) -> None:
    stocks, steps = network.stocks, len(values)
    for (name, t), level in block.stock.items():
        stock = stocks[name]
        limits = (stock.initial, stock.initial) if t < 0 else (stock.minimum, stock.maximum)
        level.bounds = tuple(limit if math.isfinite(limit) else None for limit in limits)

    leaky = [name for name, stock in stocks.items() if stock.max_shortfall]
    block.shortfall = pyo.Var(
        leaky, block.steps, bounds=lambda _, name, t: (0, stocks[name].max_shortfall)
    )
    block.stock_update = pyo.Constraint(pyo.Any)
    for name, stock in stocks.items():
        for t, now in enumerate(values):
            shortfall = block.shortfall[name, t] if name in leaky else 0
            block.stock_update[name, t] = (
                block.stock[name, t] == stock.update.evaluate(now) + shortfall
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


def _add_switches(block: Block, network: Network, values: list[Values]) -> None:
    """In a block of their own: without it, the model is the LP relaxation."""
    switches = block.switches = pyo.Block()
    firsts = [switch.first for switch in network.switches]
    switches.is_open = pyo.Var(firsts, block.steps, within=pyo.Binary)
    switches.either = pyo.Constraint(pyo.Any)
    for switch in network.switches:
        for t, now in enumerate(values):
            is_open = switches.is_open[switch.first, t]
            for name, share in ((switch.first, is_open), (switch.second, 1 - is_open)):
                switches.either[name, t] = (
                    now[name] <= network.flows[name].max_kw.evaluate(now) * share
                )
