"""Each hub's part of the cost of a single env's latest step, without building a table."""

import numpy as np

from memg_env.kernel.arrays import State
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.penalties import miss_prices
from memg_env.simulator.program import recorded_names
from memg_env.simulator.simulator import Simulator
from memg_env.simulator.slots import SlotArray, slot
from memg_env.utils.array_types import Floats


class HubCosts:
    def __init__(self, network: Network) -> None:
        self._network = network
        self._stocks = list(network.stocks.values())
        self._miss_prices = miss_prices(network)
        first_stock = len(recorded_names(network)) - len(self._stocks)
        self._flows = slice(first_stock)  # in a row of the record
        self._levels = slice(first_stock, first_stock + len(self._stocks))
        space = SlotArray(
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
        network, state, step = self._network, simulator.state, simulator.step_index - 1
        inputs = state.inputs[0, step, : len(network.series_names)]
        before = self._levels_before(state, step)
        (record,) = simulator.hub_shares.divide(inputs[None], before[None], state.record[:1, step])

        hubs, terms = len(network.hubs), self._terms
        work = np.concatenate([np.ones(1 + hubs), inputs, record[self._flows], before])
        rates = terms["scale"] * work[terms["a"]] * work[terms["b"]]
        costs = np.bincount(terms["slot"] - 1, rates * network.step_hours, hubs)

        series = dict(zip(network.series_names, inputs, strict=True))
        stocks = zip(self._stocks, self._owner, record[self._levels], state.start[0], strict=True)
        for stock, owner, level, start in stocks:
            misses = [stock.miss(level)] if network.is_due(stock, step, simulator.steps) else []
            misses += [stock.due.evaluate(series) - level] if stock.due else []
            missed_kwh = sum(kwh for kwh in misses if kwh > network.negligible(stock))
            costs[owner] += self._miss_prices[stock.name] * missed_kwh
            if step + 1 == simulator.steps:
                costs[owner] += stock.end_cost(series, start, level)
        return costs.tolist()

    def _levels_before(self, state: State, step: int) -> Floats:
        """A stock that was settled after the step before goes on from its target."""
        if step == 0:
            return state.start[0].copy()
        network, levels = self._network, state.record[0, step - 1, self._levels].copy()
        for index, stock in enumerate(self._stocks):
            if network.is_due(stock, step - 1, network.episode_steps):
                levels[index] = stock.target
        return levels
