"""What a unit of each stock is typically worth, for shaping rewards."""

import numpy as np

from memg_env.kernel.simplex import Floats
from memg_env.model.primitives import Flow
from memg_env.simulator.reach import find_reservoir
from memg_env.simulator.what_if import WhatIf
from memg_env.task import Task

MAX_DAYS = 100


def stock_worth(task: Task) -> Floats:
    """Stored or advanced energy saves its carrier's median price, and a rebound will cost it."""
    network, days = task.network, task.training.days.values
    what_if, idle = WhatIf(network), np.zeros((network.day_steps, len(network.actions)))
    timetables = {name: at[: network.day_steps] for name, at in network.timetables.items()}
    prices = []
    for day in days[:: -(-len(days) // MAX_DAYS)]:
        series = dict(zip(network.inputs, day.T, strict=True)) | timetables
        what_if.expect(series, {name: stock.initial for name, stock in network.stocks.items()})
        what_if.cost(idle)
        prices.append(what_if.prices)
    typical = {c: float(np.median([day[c] for day in prices])) for c in network.carriers}

    def gain(flow: Flow) -> float:
        """Of running 1 kW for a step."""
        shares = flow.carriers.items()
        return network.step_hours * sum(s.constant * typical[c] for c, s in shares)

    stored = {}
    for action in network.actions:
        if reservoir := find_reservoir(network, action):
            fill_cost = -gain(network.flows[action.positive])
            stored[reservoir.stock.name] = (
                2 * fill_cost / (reservoir.fill_gain + reservoir.drain_gain)
            )
    fixed = [flow for flow in network.flows.values() if flow.fixed]
    direct = np.array(
        [
            sum(gain(f) * f.max_kw.coefficient(name).constant for f in fixed)
            for name in network.stocks
        ]
    )
    passed_on = np.array(
        [
            [s.update.coefficient(n).constant for s in network.stocks.values()]
            for n in network.stocks
        ]
    ).reshape(len(direct), len(direct))
    worth = direct
    for _ in range(network.day_steps):
        worth = direct + passed_on @ worth
    return worth + [stored.get(name, 0.0) for name in network.stocks]
