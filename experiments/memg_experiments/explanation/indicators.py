"""The figures that engineers report, from episode tables.

An episode gives flat `tallies`, which are sums and maxima. `indicators` joins those of many.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from memg_env import Converter, Emissions, Multimode, Plant, Stations, Storage, Zone
from memg_env.devices.renewable import Curtailable
from memg_env.model.ledger import SERIES, start_of, symbol_values
from memg_env.model.network import Network
from memg_env.model.primitives import Cap, Flow
from memg_env.utils.array_types import Floats
from memg_env.utils.text import decimals_for

BY_NAME = ("peak_kw", "cycles", "starts", "running_hours", "emissions_kg")
TOTALS = ("curtailed_kwh", "discomfort_kh", "unserved_kwh", "missing_kwh")
RUNS = 1e-6  # of its magnitude, above which a flow counts as running
LABELS = {
    "peak_kw": "peak of {}, kW",
    "self_consumption": "self-consumption",
    "curtailed_kwh": "curtailed, kWh",
    "cycles": "cycles of {}",
    "starts": "starts of {}",
    "running_hours": "running hours of {}",
    "emissions_kg": "{}, kg",
    "discomfort_kh": "discomfort, K·h",
    "unserved_kwh": "unserved, kWh",
    "missing_kwh": "missing in cars, kWh",
}


def tallies(plant: Plant, network: Network, table: pd.DataFrame) -> dict[str, float]:
    """Of one episode, each under "FIGURE" or "FIGURE NAME"."""
    columns = dict(zip(table.columns, table.to_numpy().T, strict=True))
    record = {name: columns[flow.column] for name, flow in network.flows.items()}
    record |= {name: columns[name] for name in network.stocks}
    series = {name: columns[SERIES + name] for name in network.inputs} | dict(network.timetables)
    values = symbol_values(
        network, series, record, network.initial_levels | start_of(network, table)
    )
    dt = network.step_hours
    drawn_kw = {name: net.evaluate(values) for name, net in network.connections.items()}
    found: dict[str, float] = defaultdict(float)
    found |= {f"peak_kw {carrier}": max(np.max(kw), 0) for carrier, kw in drawn_kw.items()}
    found["unserved_kwh"] = dt * sum(record[flow.name].sum() for flow in network.unserved)
    sources = []
    for name, device in plant.all_devices.items():
        if isinstance(device, Curtailable):
            sources.append(network.flows[f"{name}.output"])
            found["curtailed_kwh"] += dt * _headroom_kw(network, sources[-1], values).sum()
        elif isinstance(device, Storage) and 0 < device.max_kwh - device.min_kwh < np.inf:
            taken_kwh = dt * record[f"{name}.discharge"].sum() / device.discharge_efficiency
            found[f"cycles {name}"] = taken_kwh / (device.max_kwh - device.min_kwh)
        elif isinstance(device, Converter | Multimode):
            starts, steps = _running(network, name, values, record)
            found |= {f"starts {name}": starts, f"running_hours {name}": dt * steps}
        elif isinstance(device, Emissions):
            found[f"emissions_kg {name}"] = columns[f"{name}.step_kg"].sum()
        elif isinstance(device, Zone):
            found["discomfort_kh"] += columns[f"{name}.discomfort_kh"].sum()
        elif isinstance(device, Stations):
            found["missing_kwh"] += columns[f"{name}.missing_kwh"].sum()
    if sources:
        output_kw = sum(record[flow.name] for flow in sources)
        sold_kw = -sum(drawn_kw[carrier] for carrier in _outlets(network, sources))
        found["renewable_kwh"] = dt * np.sum(output_kw)
        found["exported_kwh"] = dt * np.clip(sold_kw, 0, output_kw).sum()
    return {name: float(amount) for name, amount in found.items()}


def _headroom_kw(network: Network, flow: Flow, values: Mapping[str, Floats]) -> Floats:
    """What a source could have given beyond its output; nothing while it is out of order."""
    room_kw: Floats = flow.max_kw.evaluate(values) - values[flow.name]
    for limit in network.limits.values():
        if isinstance(limit, Cap) and limit.flow == flow.name:
            room_kw = np.minimum(room_kw, limit.margin.evaluate(values))
    return room_kw.clip(min=0)


def _outlets(network: Network, sources: Sequence[Flow]) -> set[str]:
    """The connected carriers that these feed: their own, or the one beyond an inverter."""
    own = {carrier for flow in sources for carrier in flow.carriers}
    inner = own - network.connections.keys()
    beyond = (flow.carriers for flow in network.flows.values() if flow.carriers.keys() & inner)
    return own.union(*beyond) & network.connections.keys()


def _running(
    network: Network, device: str, values: Mapping[str, Floats], record: Mapping[str, Floats]
) -> tuple[float, float]:
    """A unit's starts and running steps. Without an on/off state, its first step is no start."""
    if (state := f"{device}.on") in network.stocks:
        was_on, is_on = values[state] > 0.5, record[state] > 0.5
    else:
        flows = (n for n, flow in network.flows.items() if flow.carriers and flow.device == device)
        is_on = np.any([record[n] > RUNS * network.magnitudes[n] for n in flows], axis=0)
        was_on = np.append(is_on[:1], is_on[:-1])
    return float(np.sum(is_on & ~was_on)), float(is_on.sum())


def indicators(episodes: Sequence[Mapping[str, float]], runs: int = 1) -> dict[str, Any]:
    """Totals over these episodes' tallies, and the highest peaks. A plant has those that apply.

    The episodes may be those of several `runs` of a method, whose totals are then averaged.
    """
    table = pd.DataFrame(episodes)
    totals = table.sum() / runs
    found: dict[str, Any] = {}
    for key in map(str, table.columns):
        figure, _, name = key.partition(" ")
        if figure in BY_NAME:
            amount = table[key].max() if figure == "peak_kw" else totals[key]
            found.setdefault(figure, {})[name] = float(amount)
        elif figure in TOTALS:
            found[figure] = float(totals[key])
    if totals.get("renewable_kwh"):
        found["self_consumption"] = float(1 - totals["exported_kwh"] / totals["renewable_kwh"])
    return {figure: found[figure] for figure in LABELS if figure in found}


def indicator_table(by_controller: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    """As text, with a column for each controller. Figures that are 0 for all are left out."""
    table = pd.DataFrame({name: dict(_labelled(each)) for name, each in by_controller.items()})
    rows = {}
    for label, amounts in zip(table.index, table.fillna(0).to_numpy().round(6), strict=True):
        form = ",.0f" if np.all(amounts % 1 == 0) else decimals_for(amounts)
        if amounts.any():
            is_share = label == LABELS["self_consumption"]
            rows[label] = [format(each, ".1%" if is_share else form) for each in amounts]
    return pd.DataFrame.from_dict(rows, orient="index", columns=list(table.columns))


def _labelled(figures: Mapping[str, Any]) -> Iterator[tuple[str, float]]:
    for figure, amounts in figures.items():
        for name, amount in amounts.items() if figure in BY_NAME else [("", amounts)]:
            yield LABELS[figure].format(name), amount
