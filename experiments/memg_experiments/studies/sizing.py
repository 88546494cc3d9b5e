"""Choosing capacities (Xiang et al. 2020, section 4)."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from memg_baselines import Solution
from memg_baselines.optimize.planner import Planner
from memg_env import DemandCharge, InputError, Plant, load_plant
from memg_env.errors import check_at_least
from memg_env.ledger import costs_by_device
from memg_env.plant.file import PlantLike, plant_files
from memg_env.plant.sizing import Sizing
from memg_experiments.progress import progress_bar
from memg_experiments.studies.sizing_model import Sized, best_sizes, demand_charges
from memg_experiments.studies.study import Study, panels, plain
from memg_experiments.studies.sweep import with_field
from memg_experiments.studies.typical_days import Year, year_of


def size(
    plant: PlantLike,
    *,
    typical_days: int | None = 24,
    sweep: tuple[str, Sequence[float]] | None = None,
    progress: bool = False,
) -> Study:
    """Find the sizes with the least yearly cost, on typical days or (with None) on every day.

    `gap` is how far that cost is proven to be from the least on those days. `full_year_cost` runs
    the same sizes on every day. `sweep` names a field, such as "devices.grid.max_export_kw", and
    its values; with a final "*", the values multiply it. The sized plant is in `files`.
    """
    check_at_least(typical_days=(typical_days, 1))
    plant = load_plant(plant)
    if (sizing := plant.sizing) is None:
        raise InputError(f"{plant.name} has no [sizing] table, with the prices of its equipment")
    daily = plant.replace(episode_days=1)
    variants = {value: with_field(daily, sweep[0], value) for value in sweep[1]} if sweep else {}
    year, every_day = year_of(daily, typical_days), year_of(daily, None)
    is_reduced = len(year.inputs) < len(every_day.inputs)
    total = len(year.inputs) + is_reduced * len(every_day.inputs) + len(variants)
    with progress_bar("Days", total, show=progress) as advance:
        advance(0, "choosing the sizes")
        chosen = best_sizes(daily, sizing, year)
        full_costs = costs = yearly_costs(daily, sizing, chosen, year, advance)
        if is_reduced:
            tested = best_sizes(daily, sizing, every_day, fixed=chosen.sizes)
            full_costs = yearly_costs(daily, sizing, tested, every_day, advance)
        swept = {}
        for value, variant in variants.items():
            swept[value] = sweep_row(variant, typical_days)
            advance(1)
    cost, full_cost = costs.sum(), full_costs.sum()
    figures = {
        "plant": plant.name,
        "days": len(year.inputs),
        "cost": cost,
        "bound": chosen.bound,
        "gap": max(cost - chosen.bound, 0) / (abs(cost) or 1),
        "full_year_cost": full_cost,
        "typical_day_error": (cost - full_cost) / (abs(full_cost) or 1),
    }
    sizes = {name: {"size": size} for name, size in chosen.sizes.items()}
    tables = {
        "sizes": pd.DataFrame.from_dict(sizes, orient="index").rename_axis("device"),
        "costs": pd.DataFrame({"cost": costs, "full_year_cost": full_costs}).rename_axis("item"),
    }
    if sweep:
        tables["sweep"] = pd.DataFrame.from_dict(swept, orient="index").rename_axis(sweep[0])
    sized = _resized(plant, chosen.sizes).replace(name=f"{plant.name}-sized")
    return Study(figures, tables, _draw(tables), plant_files(sized))


def sweep_row(plant: Plant, typical_days: int | None) -> dict[str, float]:
    """The sizes, and the relaxed model's yearly cost."""
    assert plant.sizing is not None
    chosen = best_sizes(plant, plant.sizing, year_of(plant, typical_days))
    return {**chosen.sizes, "bound": chosen.bound}


def yearly_costs(
    plant: Plant, sizing: Sizing, chosen: Sized, year: Year, advance: Callable[[int], None]
) -> pd.Series:
    """What the sizes cost with every switch respected, each day solved by the oracle.

    A day starts with its months' peak paid for, and pays in full for any rise: an upper bound.
    """
    costs: dict[str, float] = defaultdict(float)
    for device, size in chosen.sizes.items():
        for item, price in sizing.yearly_costs(device).items():
            costs[item] += price * size
    charges = demand_charges(plant)
    for name, charge in charges.items():
        billed_kw_days = float((chosen.peaks_kw[name] - charge.paid_kw) @ year.month_weights)
        costs[name] += charge.price * billed_kw_days / charge.billing_days
    network = _resized(plant, chosen.sizes, monthly_days=year.month_weights.max()).task().network
    planner = Planner(network, network.day_steps)
    for day, (values, weight) in enumerate(zip(year.inputs, year.weights, strict=True)):
        inputs = pd.DataFrame(values, columns=list(plant.days.names))[list(network.inputs)]
        months = [month for each, month in year.months if each == day]
        stocks = {name: stock.initial for name, stock in network.stocks.items()}
        stocks |= {f"{name}.peak_kw": chosen.peaks_kw[name][months].min() for name in charges}
        series = network.series(inputs.to_numpy())
        for name in charges:  # a rise is paid once a month, and all else `weight` times
            series[f"{name}.billed"] = series[f"{name}.billed"] * len(months) / weight
        plan = planner.solve(series, stocks=stocks)
        for device, cost in costs_by_device(network, Solution(network, inputs, plan).table).items():
            costs[device] += cost * (len(months) if device in charges else weight)
        advance(1)
    return pd.Series(costs)


def _resized(plant: Plant, sizes: Mapping[str, float], monthly_days: float | None = None) -> Plant:
    """With `monthly_days`, a rise in the peak costs a whole month's charge."""

    def change(name: str, device: Any) -> Any:
        if isinstance(device, DemandCharge) and monthly_days:
            return device.replace(
                price=device.price * monthly_days / device.billing_days, billing_days=1
            )
        return device.resized(sizes[name]) if name in sizes else device

    return plant.map_devices(change, sizing=None)


def _draw(tables: Mapping[str, pd.DataFrame]) -> Figure:
    figure, axes = panels(len(tables) // 3 + 1, 2)
    sizes, costs = tables["sizes"]["size"], tables["costs"]["full_year_cost"]
    for panel, values, label in (
        (axes[0], sizes, "size (kW or kWh)"),
        (axes[1], costs[costs.abs() > 0.5], "cost a year"),
    ):
        panel.bar_label(
            panel.barh([plain(name) for name in values.index], values), fmt="{:,.0f}", padding=2
        )
        panel.set(xlabel=label)
        panel.margins(x=0.35)
        panel.invert_yaxis()
    if (swept := tables.get("sweep")) is not None:
        for device in sizes.index:
            axes[2].plot(swept[device], "o-", label=plain(device))
        axes[3].plot(swept["bound"], "ko-")
        axes[2].set(xlabel=plain(swept.index.name), ylabel="size (kW or kWh)")
        axes[3].set(xlabel=plain(swept.index.name), ylabel="cost a year")
        axes[2].legend(frameon=False)
    return figure
