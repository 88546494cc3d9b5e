"""Each hub's part of a step's cost, without building a table."""

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Stock
from memg_env.model.unserved import miss_prices
from memg_env.simulator.program import recorded_names
from memg_env.simulator.simulator import Simulator
from memg_env.simulator.slots import Slots, slot


class HubCosts:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._stocks = list(network.stocks.values())
        self._miss_prices = miss_prices(network)
        self._flow_count = len(recorded_names(network)) - len(self._stocks)
        space = Slots(
            hubs=[slot(hub) for hub in network.hubs],
            values=[*network.series_names, *recorded_names(network)],
        )
        costs = network.costs.items()
        self._terms = space.compile(
            (slot(hub), Expr.sum(cost for name, cost in costs if name.startswith(f"{hub}.")))
            for hub in network.hubs
        )
        self._owner = [network.hubs.index(name.partition(".")[0]) for name in network.stocks]

    def of_last_step(self, simulator: Simulator) -> list[float]:
        network, terms, step = self._network, self._terms, simulator.step_index - 1
        state, steps, hubs = simulator.state, network.episode_steps, len(network.hubs)
        carried = state.record[0, step - 1, self._flow_count :][: len(self._stocks)]
        start = simulator.start_of(0)
        opening = [
            self._opening(stock, step, level) if step else start[stock.name]
            for stock, level in zip(self._stocks, carried, strict=True)
        ]
        inputs = state.inputs[0, step, : len(network.series_names)]
        levels = np.array([opening], float)
        (record,) = simulator.hub_shares.divide(inputs[None], levels, state.record[:1, step])
        flows, closing = record[: self._flow_count], record[self._flow_count :][: len(opening)]
        work = np.concatenate([np.ones(1 + hubs), inputs, flows, levels[0]])
        rates = terms["scale"] * work[terms["a"]] * work[terms["b"]]
        costs = np.bincount(terms["slot"] - 1, rates * network.step_hours, hubs)
        series = dict(zip(network.series_names, inputs, strict=True))
        for stock, owner, level in zip(self._stocks, self._owner, closing, strict=True):
            misses = [stock.miss(level)] if network.is_due(stock, step, steps) else []
            misses += [stock.due.evaluate(series) - level] if stock.due else []
            missed_kwh = sum(kwh for kwh in misses if kwh > network.negligible(stock))
            costs[owner] += self._miss_prices[stock.name] * missed_kwh
            if step + 1 == steps:
                costs[owner] -= stock.end_price * (level - start[stock.name])
        return costs.tolist()

    def _opening(self, stock: Stock, step: int, carried: float) -> float | None:
        was_settled = self._network.is_due(stock, step - 1, self._network.episode_steps)
        return stock.target if was_settled else carried
