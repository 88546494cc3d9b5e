"""The latest step's row of the episode table, for a whole batch and without building a table.

`ledger.py` does the same sums over the steps of one episode.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from memg_env.model.expr import Expr
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import SERIES, stock_item
from memg_env.model.network import Network
from memg_env.model.penalties import miss_prices
from memg_env.model.primitives import Stock
from memg_env.simulator.hub_shares import shared_flows
from memg_env.simulator.prices import MarginalPricer
from memg_env.simulator.program import recorded_names
from memg_env.simulator.simulator import Simulator
from memg_env.simulator.slots import SlotArray, slot
from memg_env.utils.array_types import Floats
from memg_env.utils.text import matching

ALWAYS_SHOWN = ("cost", "penalty_kwh")


class StepColumns:
    """The columns that fit `patterns`. The simulator must record at least its latest step."""

    def __init__(
        self, network: Network, patterns: str | Sequence[str], probe: MarginalPricer | None = None
    ) -> None:
        """With a `probe`, the marginal prices follow, and are added to a simulator's table."""
        self._network, self._probe = network, probe
        self._priced = price_columns(network) if probe else []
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
        shown = [*ALWAYS_SHOWN, *self._priced]
        chosen = matching("info_columns", patterns, [*formulas, *settled, *shown])
        self.names = [name for name in chosen if name not in shown] + self._priced
        self._formulas = {name: formulas[name] for name in self.names if name in formulas}
        self._settled = {name: settled[name] for name in self.names if name in settled}

        read = {symbol for formula in self._formulas.values() for symbol in formula.symbols}
        for stock, _ in self._settled.values():
            read |= {slot(stock.name), *(stock.due.symbols if stock.due else ())}
        self._reads_shares = not read.isdisjoint(shared_flows(network))
        recorded = [slot(n) if n in network.stocks else n for n in recorded_names(network)]
        self._read = [
            [(name, index) for index, name in enumerate(names) if name in read]
            for names in (network.series_names, recorded, network.stocks)
        ]

    def at_start(self, simulator: Simulator) -> dict[str, Floats]:
        """Before any step, the stocks have their levels and all else is 0."""
        stocks = simulator.state.stocks
        levels = dict(zip(self._network.stocks, stocks.T.copy(), strict=True))
        return {name: levels.get(name, np.zeros(len(stocks))) for name in self.names}

    def of_batch(self, simulator: Simulator) -> dict[str, Floats]:
        opening = simulator.stocks_before
        tables = [table.T for table in self._tables(simulator, opening)]
        row = self._row(simulator, tables, np.zeros(len(opening)))
        return row if self._probe is None else row | self._prices(self._probe, simulator, opening)

    def of_single(self, simulator: Simulator) -> dict[str, float]:
        """Plain floats are much quicker than arrays of one."""
        opening = simulator.stocks_before
        tables = [table[0].tolist() for table in self._tables(simulator, opening)]
        row = {name: float(value) for name, value in self._row(simulator, tables, 0.0).items()}
        if self._probe is not None:
            prices = {n: e.item() for n, e in self._prices(self._probe, simulator, opening).items()}
            simulator.state.record[0, simulator.step_index - 1, -len(prices) :] = [*prices.values()]
            row |= prices
        return row

    def _prices(
        self, probe: MarginalPricer, simulator: Simulator, opening: Floats
    ) -> dict[str, Floats]:
        state, step = simulator.state, simulator.step_index - 1
        inputs, reach = state.inputs[:, step], simulator.reach_in(step)
        prices = probe.prices(step, inputs, opening, state.actions, reach)
        return dict(zip(self._priced, prices, strict=True))

    def _tables(self, simulator: Simulator, opening: Floats) -> tuple[Floats, Floats, Floats]:
        state, step = simulator.state, simulator.step_index - 1
        inputs, record = (
            state.inputs[:, step],
            state.record[:, min(step, state.record.shape[1] - 1)],
        )
        if self._reads_shares:
            record = simulator.hub_shares.divide(inputs, opening, record)
        return inputs, record, opening

    def _row(self, simulator: Simulator, tables: Sequence[Any], zero: Any) -> dict[str, Any]:
        pairs = zip(tables, self._read, strict=True)
        values = {name: table[index] for table, read in pairs for name, index in read}
        row = {name: zero + formula.evaluate(values) for name, formula in self._formulas.items()}
        for name, (stock, kind) in self._settled.items():
            row[name] = zero + self._stock_cost(stock, kind, values, simulator)
        return row

    def _stock_cost(
        self, stock: Stock, kind: str, values: Mapping[str, Any], simulator: Simulator
    ) -> Any:
        network, level, step = self._network, values[slot(stock.name)], simulator.step_index - 1
        if kind == "left":
            column = list(network.stocks).index(stock.name)
            start = simulator.state.start[:, column].reshape(np.shape(level))
            return (step + 1 == network.episode_steps) * stock.end_price * (start - level)
        if kind == "due":
            kwh = stock.due.evaluate(values) - level
        elif network.is_due(stock, step, network.episode_steps):
            kwh = stock.miss(level)
        else:
            return 0.0
        return self._miss_prices[stock.name] * kwh * (kwh > network.negligible(stock))


def step_columns(simulator: Simulator) -> StepColumns | None:
    """None if `info` gets no further entry."""
    network, count = simulator.task.network, simulator.count
    patterns = simulator.config.info_columns
    probe = MarginalPricer(network, count) if simulator.config.marginal_prices else None
    if patterns is None and probe is None:
        return None
    return StepColumns(network, () if patterns is None else patterns, probe)


def _cost_kinds(stock: Stock) -> list[str]:
    kinds = {"target": stock.target is not None, "due": stock.due, "left": stock.end_price}
    return [kind for kind, applies in kinds.items() if applies]


class HubCosts:
    """Each hub's part of the cost of a single env's latest step."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._stocks = list(network.stocks.values())
        self._miss_prices = miss_prices(network)
        self._flow_count = len(recorded_names(network)) - len(self._stocks)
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
