"""The latest step's row of the episode table, for a whole batch and without building a table.

`ledger.py` does the same sums over the steps of one episode.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import SERIES, stock_item
from memg_env.model.penalties import miss_prices
from memg_env.model.primitives import Stock
from memg_env.simulator.hub_shares import shared_flows
from memg_env.simulator.prices import MarginalPricer
from memg_env.simulator.program import recorded_names
from memg_env.simulator.simulator import Simulator
from memg_env.simulator.slots import slot
from memg_env.utils.array_types import Floats
from memg_env.utils.text import matching

ALWAYS_SHOWN = ("cost", "penalty_kwh")


class StepColumns:
    """The entries of `info` that a simulator's `info_columns` and `marginal_prices` ask for."""

    def __init__(self, simulator: Simulator) -> None:
        network, config = simulator.task.network, simulator.config
        self._simulator = simulator
        self._network = network
        self._pricer = MarginalPricer(network, simulator.count) if config.marginal_prices else None
        self._priced = price_columns(network) if config.marginal_prices else []
        self._miss_prices = miss_prices(network)
        formulas = {SERIES + name: Expr.symbol(name) for name in network.inputs}
        formulas |= {flow.column: Expr.symbol(name) for name, flow in network.flows.items()}
        formulas |= network.reports
        formulas |= {name: Expr.symbol(slot(name)) for name in network.stocks}  # after the step
        formulas |= {name: cost * network.step_hours for name, cost in network.costs.items()}
        settled = {
            f"{stock_item(stock, kind)}_cost": (stock, kind)
            for stock in network.stocks.values()
            for kind in _cost_kinds(stock)
        }
        ended: dict[str, list[Stock]] = {}
        for stock in network.stocks.values():
            if stock.end_prices:
                ended.setdefault(f"{stock.device}.end_cost", []).append(stock)
        shown = [*ALWAYS_SHOWN, *self._priced]
        known = [*formulas, *settled, *ended, *shown]
        chosen = matching("info_columns", config.info_columns or (), known)
        self.names = [name for name in chosen if name not in shown] + self._priced
        self._formulas = {name: formulas[name] for name in self.names if name in formulas}
        self._settled = {name: settled[name] for name in self.names if name in settled}
        self._ended = {name: ended[name] for name in self.names if name in ended}

        read = {symbol for formula in self._formulas.values() for symbol in formula.symbols}
        for stock, _ in self._settled.values():
            read |= {slot(stock.name), *(stock.due.symbols if stock.due else ())}
        for stocks in self._ended.values():
            read |= {name for s in stocks for name in (slot(s.name), *(s.end_prices or ()))}
        self._reads_shares = not read.isdisjoint(shared_flows(network))
        recorded = [slot(n) if n in network.stocks else n for n in recorded_names(network)]
        self._read = [
            [(name, index) for index, name in enumerate(names) if name in read]
            for names in (network.series_names, recorded, network.stocks)
        ]

    def at_start(self) -> dict[str, Floats]:
        """Before any step, the stocks have their levels and all else is 0."""
        stocks = self._simulator.state.stocks
        levels = dict(zip(self._network.stocks, stocks.T.copy(), strict=True))
        return {name: levels.get(name, np.zeros(len(stocks))) for name in self.names}

    def of_batch(self) -> dict[str, Floats]:
        tables = [table.T for table in self._tables()]
        row = self._row(tables, np.zeros(self._simulator.count))
        return row if self._pricer is None else row | self._prices(self._pricer)

    def of_single(self) -> dict[str, float]:
        """In plain floats, which are quicker. The prices also go into the env's episode table."""
        tables = [table[0].tolist() for table in self._tables()]
        row = {name: float(value) for name, value in self._row(tables, 0.0).items()}
        if self._pricer is not None:
            prices = {name: each.item() for name, each in self._prices(self._pricer).items()}
            record = self._simulator.state.record[0, self._simulator.step_index - 1]
            record[-len(prices) :] = list(prices.values())
            row |= prices
        return row

    def _prices(self, pricer: MarginalPricer) -> dict[str, Floats]:
        simulator = self._simulator
        state, step = simulator.state, simulator.step_index - 1
        inputs, viable = state.inputs[:, step], simulator.viable_bounds_at(step)
        prices = pricer.prices(step, inputs, simulator.stocks_before, state.actions, viable)
        return dict(zip(self._priced, prices, strict=True))

    def _tables(self) -> tuple[Floats, Floats, Floats]:
        """The latest step's inputs, its record and the stocks before it, each by env."""
        simulator = self._simulator
        state, step = simulator.state, simulator.step_index - 1
        inputs = state.inputs[:, step]
        record = state.record[:, min(step, state.record.shape[1] - 1)]
        if self._reads_shares:
            record = simulator.hub_shares.divide(inputs, simulator.stocks_before, record)
        return inputs, record, simulator.stocks_before

    def _row(self, tables: Sequence[Any], zero: Any) -> dict[str, Any]:
        pairs = zip(tables, self._read, strict=True)
        values = {name: table[index] for table, read in pairs for name, index in read}
        row = {name: zero + formula.evaluate(values) for name, formula in self._formulas.items()}
        for name, (stock, kind) in self._settled.items():
            row[name] = zero + self._stock_cost(stock, kind, values)
        for name, stocks in self._ended.items():
            row[name] = zero + sum(self._end_cost(stock, values) for stock in stocks)
        return row

    def _end_cost(self, stock: Stock, values: Mapping[str, Any]) -> Any:
        """Its prices are 0 before the last step."""
        level = values[slot(stock.name)]
        starts = self._simulator.state.start[:, list(self._network.stocks).index(stock.name)]
        return stock.end_cost(values, starts.reshape(np.shape(level)), level)

    def _stock_cost(self, stock: Stock, kind: str, values: Mapping[str, Any]) -> Any:
        network, simulator = self._network, self._simulator
        level, step = values[slot(stock.name)], simulator.step_index - 1
        if kind == "due":
            kwh = stock.due.evaluate(values) - level
        elif network.is_due(stock, step, network.episode_steps):
            kwh = stock.miss(level)
        else:
            return 0.0
        return self._miss_prices[stock.name] * kwh * (kwh > network.negligible(stock))


def step_columns(simulator: Simulator) -> StepColumns | None:
    """None if `info` gets no further entry."""
    config = simulator.config
    is_asked = config.info_columns is not None or config.marginal_prices
    return StepColumns(simulator) if is_asked else None


def _cost_kinds(stock: Stock) -> list[str]:
    kinds = {"target": stock.target is not None, "due": stock.due}
    return [kind for kind, applies in kinds.items() if applies]
