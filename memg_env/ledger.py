"""An episode as a table of flows, stocks and itemised costs."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.errors import InputError
from memg_env.model.network import SHORTFALL_PENALTIES, Network
from memg_env.model.primitives import Stock

Floats = NDArray[np.float64]
NEGLIGIBLE_KWH = 1e-9
SERIES = "series."


def episode_table(
    network: Network, inputs: pd.DataFrame, record: Mapping[str, Floats]
) -> pd.DataFrame:
    """One row a step. `record` has each flow in kW, and each stock's level after the step."""
    steps, dt = len(inputs), network.step_hours
    values = step_values(network, inputs, record)
    columns: dict[str, Floats] = {}
    costs: dict[str, Floats] = {}
    penalty_kwh = np.zeros(steps)
    for name, flow in network.flows.items():
        columns[f"{name}_kw"] = record[name]
        for carrier, share in flow.carriers.items():
            if len(flow.carriers) > 1 and share.constant >= 0:
                columns[f"{name}_to_{carrier}_kw"] = share.evaluate(values) * record[name]
        if flow.price:
            costs[f"{name}_cost"] = flow.price.evaluate(values) * record[name] * dt
        if flow.is_penalty:
            penalty_kwh += record[name] * dt
    for name, stock in network.stocks.items():
        columns[name] = record[name]
        item = name.removesuffix("_kwh")
        if stock.target is not None:
            miss_kwh = _unless_negligible(abs(record[name] - stock.target))
            miss_kwh *= _due(network, stock, steps)
            costs[f"{item}_target_cost"] = network.penalty_price * miss_kwh
            penalty_kwh += miss_kwh
        if stock.max_shortfall:
            short_kwh = _unless_negligible(record[name] - stock.update.evaluate(values))
            costs[f"{item}_shortfall_cost"] = (
                SHORTFALL_PENALTIES * network.penalty_price * short_kwh
            )
            penalty_kwh += short_kwh
    totals = {"cost": sum(costs.values(), np.zeros(steps)), "penalty_kwh": penalty_kwh}
    series = {SERIES + name: values[name] for name in network.inputs}
    table = series | columns | costs | totals
    numbers = np.column_stack(list(table.values())) + 0.0  # no negative zeros
    return pd.DataFrame(numbers, inputs.index, list(table))


def step_values(
    network: Network, inputs: pd.DataFrame, record: Mapping[str, Floats]
) -> dict[str, Floats]:
    """What each symbol of the network's equations stood for in each step."""
    values = dict(zip(network.inputs, inputs.to_numpy().T, strict=True))
    values |= {name: at[: len(inputs)] for name, at in network.timetables.items()}
    values |= {name: record[name] for name in network.flows}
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
    items = [name for name in table if str(name).endswith("_cost")]
    return {
        str(name).removesuffix("_cost"): float(table[name].sum())
        for name in items
        if not str(name).startswith(SERIES)
    }


def _due(network: Network, stock: Stock, steps: int) -> NDArray[np.bool_]:
    return np.array([network.is_due(stock, t, network.episode_steps) for t in range(steps)], bool)


def _opening(network: Network, stock: Stock, closing: Floats) -> Floats:
    carried = np.where(_due(network, stock, len(closing)), stock.target or 0.0, closing)
    return np.concatenate([[stock.initial], carried])[:-1]


def _unless_negligible(energy_kwh: Floats) -> Floats:
    return np.where(energy_kwh > NEGLIGIBLE_KWH, energy_kwh, 0.0)
