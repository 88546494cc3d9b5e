"""An episode as a table of flows, stocks and itemised costs."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.array_types import Floats
from memg_env.errors import InputError
from memg_env.model.network import Network
from memg_env.model.primitives import Stock

NEGLIGIBLE_KWH = 1e-9
SERIES = "series."


def episode_table(
    network: Network, inputs: pd.DataFrame, record: Mapping[str, Floats]
) -> pd.DataFrame:
    """One row a step. `record` has each flow in kW, and each stock's level after the step."""
    steps, dt = len(inputs), network.step_hours
    values = step_values(network, inputs, record)
    columns = {flow.column: record[name] for name, flow in network.flows.items()}
    columns |= {name: np.zeros(steps) + e.evaluate(values) for name, e in network.reports.items()}
    costs = {name: np.zeros(steps) + dt * e.evaluate(values) for name, e in network.costs.items()}
    penalties = (record[name] for name, flow in network.flows.items() if flow.is_penalty)
    penalty_kwh = dt * sum(penalties, np.zeros(steps))
    for name, stock in network.stocks.items():
        columns[name] = record[name]
        if stock.target is not None:
            miss_kwh = abs(record[name] - stock.target) * _due(network, stock, steps)
            miss_kwh[miss_kwh <= NEGLIGIBLE_KWH] = 0
            costs[f"{_target_item(stock)}_cost"] = network.penalty_price * miss_kwh
            penalty_kwh += miss_kwh
    totals = {"cost": sum(costs.values(), np.zeros(steps)), "penalty_kwh": penalty_kwh}
    series = {SERIES + name: values[name] for name in network.inputs}
    table = series | columns | costs | totals
    numbers = np.column_stack(list(table.values())) + 0.0  # no negative zeros
    return pd.DataFrame(numbers, inputs.index, list(table))


def step_values(
    network: Network, inputs: pd.DataFrame, record: Mapping[str, Floats]
) -> dict[str, Floats]:
    """What each symbol of the network's equations stood for in each step."""
    values = network.series(inputs.to_numpy()) | {name: record[name] for name in network.flows}
    return values | {name: _opening(network, s, record[name]) for name, s in network.stocks.items()}


def series_of(network: Network, table: pd.DataFrame) -> pd.DataFrame:
    """The inputs in a whole episode's table."""
    names = [SERIES + name for name in network.inputs]
    if len(table) != network.episode_steps or not set(names) <= set(table.columns):
        raise InputError(
            f"an episode's table needs {network.episode_steps} rows and the columns {names}"
        )
    for name in names:
        if not np.isfinite(table[name]).all():
            raise InputError(f"the column {name!r} holds NaN or infinity")
    return table[names].astype(float).set_axis(list(network.inputs), axis=1)


def itemised_costs(table: pd.DataFrame) -> dict[str, float]:
    """The episode's total for each item that has a price."""
    totals = zip(table.columns, table.to_numpy().sum(axis=0).tolist(), strict=True)
    return {
        name.removesuffix("_cost"): total
        for name, total in totals
        if name.endswith("_cost") and not name.startswith(SERIES)
    }


def costs_by_device(network: Network, table: pd.DataFrame) -> dict[str, float]:
    """The episode's total for each device, and for all "penalties" together."""
    penalties = {name for name, flow in network.flows.items() if flow.is_penalty}
    penalties |= {_target_item(s) for s in network.stocks.values() if s.target is not None}
    costs: dict[str, float] = defaultdict(float)
    for item, cost in itemised_costs(table).items():
        costs["penalties" if item in penalties else item.rpartition(".")[0]] += cost
    return dict(costs)


def hub_accounts(table: pd.DataFrame, contracts: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """A row for each hub. `internal` is the part of its cost that it pays to other hubs.

    `compensation` is what it receives under its `contracts`. That is taken to make up for its loss,
    so it is not part of its cost.
    """
    costs, totals = itemised_costs(table), table.sum()
    # `Site.pay` names each sale SELLER.sales.BUYER.DEVICE.
    sales = [(item.partition(".sales."), cost) for item, cost in costs.items() if ".sales." in item]
    accounts = {}
    for hub, devices in contracts.items():
        own = {item: cost for item, cost in costs.items() if item.startswith(f"{hub}.")}
        traded = sum(cost for item, cost in own.items() if item.startswith(f"{hub}.trade."))
        sold = sum(cost for (seller, _, _), cost in sales if seller == hub)
        bought = -sum(cost for (_, _, buyer), cost in sales if buyer.startswith(f"{hub}."))
        prefixes = tuple(f"{device}." for device in devices)
        accounts[hub] = {
            "cost": sum(own.values()),
            "internal": traded + sold + bought,
            "compensation": sum(cost for item, cost in costs.items() if item.startswith(prefixes)),
        }
        for name, kg in totals.items():
            if emitted := re.fullmatch(rf"{re.escape(hub)}\.(.+)\.step_kg", str(name)):
                accounts[hub][f"{emitted[1]}_kg"] = kg
    by_hub = pd.DataFrame.from_dict(accounts, orient="index", dtype=float)
    return by_hub.fillna(0).rename_axis("hub")


def _target_item(stock: Stock) -> str:
    return f"{stock.name.removesuffix('_kwh')}_target"


def _due(network: Network, stock: Stock, steps: int) -> NDArray[np.bool_]:
    return np.array([network.is_due(stock, t, network.episode_steps) for t in range(steps)], bool)


def _opening(network: Network, stock: Stock, closing: Floats) -> Floats:
    carried = np.where(_due(network, stock, len(closing)), stock.target or 0.0, closing)
    return np.concatenate([[stock.initial], carried])[:-1]
