"""What a unit of each stock is typically worth, for shaping rewards."""

import numpy as np

from memg_env.agent.task import Task
from memg_env.model.primitives import Flow
from memg_env.simulator.flexible_loads import find_flexible_loads
from memg_env.simulator.viable_bounds import find_reservoir
from memg_env.simulator.what_if import WhatIf
from memg_env.utils.array_types import Floats

MAX_DAYS = 100


def typical_stock_prices(task: Task) -> Floats:
    """Stored or advanced energy saves its carrier's median price, and a rebound will cost it."""
    network, days = task.network, task.training.days.values
    what_if, idle = WhatIf(network), np.zeros((network.day_steps, len(network.actions)))
    opening = {name: stock.initial for name, stock in network.stocks.items()}
    tended = find_flexible_loads(network)
    prices, idle_kw = [], {name: 0.0 for each in tended for name in each.action.flows}
    for day in days[:: -(-len(days) // MAX_DAYS)]:
        what_if.expect(network.series(day), opening)
        what_if.cost(idle)
        prices.append(what_if.prices)
        idle_kw = {name: kw + what_if.kw(name).sum() for name, kw in idle_kw.items()}
    typical = {c: float(np.median([day[c] for day in prices])) for c in network.carriers}

    def gain(flow: Flow) -> float:
        """Of running 1 kW for a step."""
        shares = flow.carriers.items()
        return network.step_hours * sum(s.constant * typical[c] for c, s in shares)

    stored = {}
    for action in network.actions:
        if reservoir := find_reservoir(network, action):
            fill_cost = -gain(network.flows[action.positive])
            mean_gain = (reservoir.fill_gain + reservoir.drain_gain) / 2
            stored[reservoir.stock.name] = fill_cost / mean_gain
    for each in tended:  # warmth is worth its heat in winter, and costs its cooling in summer
        if total_kw := sum(idle_kw[name] for name in each.gains):
            costs = (-gain(network.flows[n]) / rate * idle_kw[n] for n, rate in each.gains.items())
            stored[each.stock.name] = sum(costs) / total_kw
    fixed = [flow for flow in network.flows.values() if flow.fixed]
    stocks = network.stocks
    direct = [sum(gain(f) * f.max_kw.coefficient(name).constant for f in fixed) for name in stocks]
    shares = [[s.update.coefficient(name).constant for s in stocks.values()] for name in stocks]
    passed_on = np.reshape(shares, (len(stocks), len(stocks)))  # [from, to]
    worth = np.array(direct, float)
    for _ in range(network.day_steps):
        worth = direct + passed_on @ worth
    return worth + [stored.get(name, 0.0) for name in network.stocks]
