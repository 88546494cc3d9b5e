"""An episode as a table of flows, stocks and itemised costs."""

import re
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence

import numpy as np
import pandas as pd

from memg_env.model.network import Network
from memg_env.model.penalties import miss_prices
from memg_env.model.primitives import Stock
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

SERIES = "series."
INITIAL = "initial."  # before a stock that did not start at the plant's own level


def episode_table(
    network: Network,
    inputs: pd.DataFrame,
    record: Mapping[str, Floats],
    values: Mapping[str, Floats] | None = None,
    further: Mapping[str, Floats] | None = None,
) -> pd.DataFrame:
    """One row a step. `record` has each flow in kW, and each stock's level after the step.

    `values` are the `step_values`, if they are at hand. The `further` columns come last.
    """
    steps = len(inputs)
    values = values or step_values(network, inputs, record)
    columns = {flow.column: record[name] for name, flow in network.flows.items()}
    columns |= {name: np.zeros(steps) + e.evaluate(values) for name, e in network.reports.items()}
    columns |= {name: record[name] for name in network.stocks}
    costs = step_costs(network, values, record)
    totals = {
        "cost": sum(costs.values(), np.zeros(steps)),
        "penalty_kwh": penalised_kwh(network, values, record),
    }
    series = {SERIES + name: values[name] for name in network.inputs}
    series |= {INITIAL + n: np.full(steps, network.stocks[n].initial) for n in network.restarted}
    table = series | columns | costs | totals | dict(further or {})
    numbers = np.column_stack(list(table.values())) + 0.0  # no negative zeros
    return pd.DataFrame(numbers, inputs.index, list(table))


def step_values(
    network: Network, inputs: pd.DataFrame, record: Mapping[str, Floats]
) -> dict[str, Floats]:
    return symbol_values(network, network.series(inputs), record)


def symbol_values(
    network: Network,
    series: Mapping[str, Floats],
    record: Mapping[str, Floats],
    first_levels: Mapping[str, float] | None = None,
) -> dict[str, Floats]:
    """What each symbol of the network's equations stood for in each step."""
    values = {**series, **{name: record[name] for name in network.flows}}
    for name, level in (first_levels or network.initial_levels).items():
        stock = network.stocks[name]
        values[name] = before_step = np.empty_like(record[name])
        before_step[:1] = level
        before_step[1:] = record[name][:-1]
        if stock.target is not None and stock.daily:
            before_step[network.day_steps :: network.day_steps] = stock.target
    return values


def step_costs(
    network: Network, values: Mapping[str, Floats], record: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Each priced item in each step, under its name in the table."""
    hours = np.full(len(record[next(iter(network.flows))]), network.step_hours)
    costs = {name: hours * cost.evaluate(values) for name, cost in network.costs.items()}
    prices = miss_prices(network)
    for (name, item), kwh in _misses(network, values, record).items():
        costs[f"{item}_cost"] = prices[name] * kwh
    is_last = np.arange(len(hours)) == network.episode_steps - 1
    for name, stock in network.stocks.items():
        if stock.end_prices:
            item = f"{stock.device}.end_cost"
            cost = is_last * stock.end_cost(values, stock.initial, record[name])
            costs[item] = costs.get(item, 0.0) + cost
    return costs


def penalised_kwh(
    network: Network, series: Mapping[str, Floats], record: Mapping[str, Floats]
) -> Floats:
    kw = np.sum([record[name] for name, flow in network.flows.items() if flow.is_penalty], axis=0)
    return network.step_hours * kw + sum(_misses(network, series, record).values())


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


def start_of(network: Network, table: pd.DataFrame) -> dict[str, float]:
    """The initial levels that an episode's table names, which are those unlike the plant's."""
    named = (name for name in network.stocks if len(table) and INITIAL + name in table)
    return {name: table[INITIAL + name].iloc[0] for name in named}


def cut_table(network: Network, table: pd.DataFrame, steps: range) -> pd.DataFrame:
    """Some steps of an episode's table, which names the levels that they begin with."""
    shown = table.iloc[steps.start : steps.stop]
    if not steps.start:
        return shown
    levels = table.iloc[steps.start - 1][list(network.stocks)].add_prefix(INITIAL)
    shown = shown.drop(columns=levels.index, errors="ignore")
    return pd.concat([shown, pd.DataFrame(levels.to_dict(), shown.index)], axis=1)


def itemised_costs(table: pd.DataFrame) -> dict[str, float]:
    """The episode's total for each item that has a price."""
    totals = zip(table.columns, table.to_numpy().sum(axis=0).tolist(), strict=True)
    return {
        name.removesuffix("_cost"): total
        for name, total in totals
        if name.endswith("_cost") and not name.startswith(SERIES)
    }


def penalty_causes(network: Network) -> dict[str, str]:
    """For each item that is a penalty, its cause.

    A flow's is its own name, such as "unserved", "surplus" or "reserve_shortfall". A stock's is
    "due_level" or "end_target".
    """
    causes = {
        name: name.rpartition(".")[2] for name, flow in network.flows.items() if flow.is_penalty
    }
    for stock in network.stocks.values():
        if stock.due:
            causes[stock_item(stock, "due")] = "due_level"
        if stock.target is not None:
            causes[stock_item(stock, "target")] = "end_target"
    return causes


def penalties_by_cause(network: Network, table: pd.DataFrame) -> dict[str, float]:
    """What the episode paid in penalties, for each cause that it paid for."""
    causes = penalty_causes(network)
    paid: dict[str, float] = defaultdict(float)
    for item, cost in itemised_costs(table).items():
        if cost and item in causes:
            paid[causes[item]] += cost
    return dict(paid)


def costs_by_device(network: Network, table: pd.DataFrame) -> dict[str, float]:
    """The episode's total for each device, and for all "penalties" together."""
    penalties = penalty_causes(network)
    costs: dict[str, float] = defaultdict(float)
    for item, cost in itemised_costs(table).items():
        costs["penalties" if item in penalties else item.rpartition(".")[0]] += cost
    return dict(costs)


def hub_accounts(
    table: pd.DataFrame, contracts: Mapping[str, Sequence[str]], devices: Container[str]
) -> pd.DataFrame:
    """A row for each hub. `internal` is the part of its cost that it pays to other hubs.

    `compensation` is what it receives under its `contracts`. That is taken to make up for its loss,
    so it is not part of its cost.
    """
    costs, totals = itemised_costs(table), table.sum()
    # Payments between hubs are HUB.trade.FLOW and SELLER.sales.BUYER.DEVICE. They are none of the
    # `devices`' own items, although a device may be called "trade" or "sales".
    paid = {item: cost for item, cost in costs.items() if item.rpartition(".")[0] not in devices}
    sales = [(item.partition(".sales."), cost) for item, cost in paid.items() if ".sales." in item]
    accounts = {}
    for hub, contracted in contracts.items():
        traded = sum(cost for item, cost in paid.items() if item.startswith(f"{hub}.trade."))
        sold = sum(cost for (seller, _, _), cost in sales if seller == hub)
        bought = -sum(cost for (_, _, buyer), cost in sales if buyer.startswith(f"{hub}."))
        prefixes = tuple(f"{device}." for device in contracted)
        accounts[hub] = {
            "cost": sum(cost for item, cost in costs.items() if item.startswith(f"{hub}.")),
            "internal": traded + sold + bought,
            "compensation": sum(cost for item, cost in costs.items() if item.startswith(prefixes)),
        }
        for name, kg in totals.items():
            if emitted := re.fullmatch(rf"{re.escape(hub)}\.(.+)\.step_kg", str(name)):
                accounts[hub][f"{emitted[1]}_kg"] = kg
    by_hub = pd.DataFrame.from_dict(accounts, orient="index", dtype=float)
    return by_hub.fillna(0).rename_axis("hub")


def stock_item(stock: Stock, kind: str) -> str:
    return f"{stock.name.removesuffix('_kwh')}_{kind}"


def _misses(
    network: Network, series: Mapping[str, Floats], record: Mapping[str, Floats]
) -> dict[tuple[str, str], Floats]:
    """By stock and item: how far it is from its target and its due level, when those are due."""
    misses = {}
    for name, stock in network.stocks.items():
        if stock.target is not None:
            period = network.day_steps if stock.daily else network.episode_steps
            due_kwh = stock.miss(record[name][period - 1 :: period])
            kwh = misses[name, stock_item(stock, "target")] = np.zeros_like(record[name])
            kwh[period - 1 :: period] = due_kwh * (due_kwh > network.negligible(stock))
        if stock.due:
            short_kwh = stock.due.evaluate(series) - record[name]
            is_short = short_kwh > network.negligible(stock)
            misses[name, stock_item(stock, "due")] = short_kwh * is_short
    return misses
