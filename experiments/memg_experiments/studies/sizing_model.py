"""The oracle's model with sizes as variables, repeated for the days of a year.

One day is built in Pyomo, and its arrays are laid side by side; a year of Pyomo components would
take gigabytes. Switches and binaries are relaxed, so the optimum is a lower bound.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike

from memg_baselines.optimize.highs import Highs
from memg_baselines.optimize.matrix import Matrix, Numbers, Pattern
from memg_baselines.optimize.model import Block, add_dispatch
from memg_env import DemandCharge, Device, Plant
from memg_env.array_types import Floats
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.model.primitives import Limit
from memg_env.plant.sizing import Sizing
from memg_experiments.studies.typical_days import Year


@dataclass(frozen=True)
class Sized:
    sizes: dict[str, float]
    peaks_kw: dict[str, Floats]  # for each demand charge, what is billed in each month
    bound: float  # on the yearly cost


def demand_charges(plant: Plant) -> dict[str, DemandCharge]:
    return {name: d for name, d in plant.all_devices.items() if isinstance(d, DemandCharge)}


def best_sizes(
    plant: Plant, sizing: Sizing, year: Year, fixed: Mapping[str, float] | None = None
) -> Sized:
    """Each size is a share of its largest, which keeps every other limit in the model valid."""
    largest = {name: item.max_size for name, item in sizing.devices.items()}
    charges = demand_charges(plant)

    def at_largest(name: str, device: Device) -> Device | None:
        if name in charges:
            return None
        return device.resized(largest[name]) if name in largest else device

    network = plant.map_devices(at_largest).task().network
    model = _day_model(network, list(largest), charges)
    names = network.series_names
    matrix = Matrix(model, [model.series[name, t] for name in names for t in model.steps])
    timetables = np.ravel(list(network.timetables.values()))
    positions = [plant.days.names.index(name) for name in network.inputs]
    days = [
        matrix.numbers(np.concatenate([day.T[positions].ravel(), timetables]))
        for day in year.inputs
    ]

    # After the days' columns come the shares, then each demand charge's monthly peaks.
    width, months = len(matrix.variables), len(year.month_weights)
    first = width * len(days)
    column_of = np.arange(first).reshape(len(days), width)
    column_of[:, matrix.columns(model.share.values())] = first + np.arange(len(largest))
    links = [
        (column_of[day, peak], first + len(largest) + index * months + month)
        for index, peak in enumerate(matrix.columns(model.peak.values()))
        for day, month in year.months
    ]
    low = [
        (fixed or {}).get(n, item.min_size) / item.max_size for n, item in sizing.devices.items()
    ]
    ownership = [sum(sizing.yearly_costs(name).values()) * size for name, size in largest.items()]
    peak_prices = [c.price * year.month_weights / c.billing_days for c in charges.values()]
    paid_kw = np.repeat([charge.paid_kw for charge in charges.values()], months)
    high = low if fixed else np.ones(len(low))
    each = Numbers(*map(np.array, zip(*days, strict=True)))  # [day, …]
    numbers = Numbers(
        cost=_joined(year.weights[:, None] * each.cost, ownership, peak_prices),
        column_lower=_joined(each.column_lower, low, paid_kw),
        column_upper=_joined(each.column_upper, high, paid_kw + np.inf),
        row_lower=_joined(each.row_lower, np.full(len(links), -np.inf)),
        row_upper=_joined(each.row_upper, np.zeros(len(links))),
        entries=_joined(each.entries, np.tile([1.0, -1.0], len(links))),
        offset=year.weights @ each.offset - np.ravel(peak_prices) @ paid_kw,
    )
    lengths = _joined(0, np.tile(np.diff(matrix.row_start), len(days)), np.full(len(links), 2))
    columns = _joined(column_of[:, matrix.entry_column], links)
    pattern = Pattern(lengths.cumsum().astype(np.int32), columns.astype(np.int32))
    result = Highs(pattern).solve(numbers, np.zeros(len(numbers.cost), bool))
    shares, peaks = np.split(result.values[first:], [len(largest)])
    chosen = zip(largest.items(), shares.clip(min=0).tolist(), strict=True)
    sizes = {name: share * size for (name, size), share in chosen}
    return Sized(sizes, dict(zip(charges, peaks.reshape(-1, months), strict=True)), result.bound)


def _joined(*parts: ArrayLike) -> Floats:
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)


def _day_model(network: Network, sized: list[str], charges: Mapping[str, DemandCharge]) -> Block:
    model = pyo.ConcreteModel("sizing")
    model.share = pyo.Var(sized, bounds=(0, 1))
    add_dispatch(
        model,
        _scaled(network, sized),
        network.day_steps,
        {_share(n).name: model.share[n] for n in sized},
    )
    model.ends = pyo.ConstraintList()
    for name, stock in network.stocks.items():
        if (device := name.rpartition(".")[0]) in sized:
            model.stock[name, -1].bounds = None, None
            model.ends.add(model.stock[name, -1] == stock.initial * model.share[device])
            if stock.target is not None:
                model.ends.add(
                    model.stock[name, model.steps.last()] == stock.target * model.share[device]
                )
    model.peak = pyo.Var(list(charges), bounds=(0, None))
    model.under_peak = pyo.ConstraintList()
    for name, charge in charges.items():
        hub = name.partition(".")[0] + "." if network.hubs else ""
        for t in model.steps:
            model.under_peak.add(model.flow[f"{hub}{charge.supply}.import", t] <= model.peak[name])
    model.objective = pyo.Objective(expr=model.cost)
    return model


def _share(device: str) -> Expr:
    return Expr.symbol(f"{device}.share_of_largest")


def _scaled(network: Network, sized: list[str]) -> Network:
    """In a sized device's equations, each term without a flow or stock grows with its share."""
    variables = {*network.flows, *network.stocks}

    def scaled(name: str, formula: Expr) -> Expr:
        if (device := name.rpartition(".")[0]) not in sized:
            return formula
        _, given = formula.split(variables)
        return formula - given + given * _share(device)

    limits = {
        n: replace(limit, margin=scaled(n, limit.margin)) for n, limit in network.limits.items()
    }
    stocks = dict(network.stocks)
    for name, stock in network.stocks.items():
        if name.rpartition(".")[0] in sized:
            stocks[name] = replace(stock, minimum=-math.inf, maximum=math.inf, target=None)
            for side, margin in (
                ("min", stock.update - stock.minimum),
                ("max", stock.maximum - stock.update),
            ):
                if math.isfinite(margin.constant):
                    limits[f"{name}_{side}"] = Limit(scaled(name, margin), Expr.of(0))
    return replace(
        network,
        flows={
            n: replace(f, max_kw=scaled(n, f.max_kw), binary=False)
            for n, f in network.flows.items()
        },
        stocks=stocks,
        limits=limits,
        charges={name: scaled(name, charge) for name, charge in network.charges.items()},
    )
