"""The rows of a picture that any plant has: carriers' balances, stores and prices."""

from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import SERIES, start_of, step_values
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Role
from memg_env.plot.time_axis import TimeAxis

Legend = dict[str, Any]  # what was drawn, by its label
Colours = dict[str, Any]  # by device

PENALTY_COLOUR = "#d00000"

# tab20 without its reds, which are kept for penalties: first the strong shades, then the pale ones.
PALETTE = [
    matplotlib.colormaps["tab20"](i)
    for i in (0, 2, 4, 8, 10, 12, 16, 18, 14, 1, 3, 5, 9, 11, 13, 17, 19, 15)
]

MAX_CARRIERS = 9
LEAST_SCALE = 0.25  # of the limit of a zone or station
HATCHED: dict[str, Any] = {"fc": "none", "ec": "grey", "hatch": "////"}
DEAREST_COLOUR = "#600000"  # for the load that is to be served first

LINE_STYLES = ("-", "--", ":", "-.")

# Beyond this many times the typical price, a spike or a penalty would flatten all others.
OUTLIER_FACTOR = 10.0


class Panel(NamedTuple):
    """A row of the picture, which is drawn once for each table."""

    label: str
    height: float
    draw: Callable[[Axes, pd.DataFrame, TimeAxis], Legend]


def balance_panels(
    network: Network,
    colours: Colours,
    users: Collection[str],
    tables: Collection[pd.DataFrame] | None,
) -> tuple[list[Panel], list[Panel]]:
    """Panels for the carriers with a load, and flatter ones for those that only `users` take.

    What feeds a carrier stands above zero, and what else draws on it below.
    `users` are the devices that draw energy without being loads: zones and charging stations.
    """
    loaded = [c for c in network.carriers if network.demand_flows(c)]
    if not loaded and not users:
        loaded = list(network.carriers)
    taken = [flow for flow in network.flows.values() if flow.device in users and flow.carriers]
    if loaded and tables is not None:  # then a chiller's panel may be left out in winter
        taken = [f for f in taken if any(_is_visible(network, t[f.column]) for t in tables)]
    others = [
        c for c in network.carriers if c not in loaded and any(c in f.carriers for f in taken)
    ]
    panels = [
        Panel(
            f"{stacked(carrier)} (kW)",
            2.0 if carrier in loaded or not loaded else 1.0,
            partial(_draw_balance, network, carrier, colours, () if carrier in loaded else users),
        )
        for carrier in [*loaded, *others][:MAX_CARRIERS]
    ]
    return panels[: len(loaded)], panels[len(loaded) :]


def _is_visible(network: Network, kw: Any) -> bool:
    return bool(np.abs(np.asarray(kw)).max(initial=0) > 1e-8 * network.largest_kw)


def _draw_balance(
    network: Network,
    carrier: str,
    colours: Colours,
    users: Collection[str],
    axes: Axes,
    table: pd.DataFrame,
    time: TimeAxis,
) -> Legend:
    record = {name: table[flow.column].to_numpy() for name, flow in network.flows.items()}
    record |= {name: table[name].to_numpy() for name in network.stocks}
    started = network.starting_at(start_of(network, table))
    values = step_values(started, table[[SERIES + name for name in network.inputs]], record)
    demand, curtailed = np.zeros((2, len(table)))
    parts: dict[tuple[str, Any], Any] = defaultdict(float)
    for flow in sorted(network.flows.values(), key=lambda flow: flow.is_penalty):
        if carrier not in flow.carriers:
            continue
        kw = flow.carriers[carrier].evaluate(values) * record[flow.name]
        if flow.max_kw.symbols & set(network.sampled):
            curtailed += flow.max_kw.evaluate(values) - record[flow.name]
        if (flow.role is Role.DEMAND and flow.device not in colours) or flow.device in users:
            demand -= kw
        else:
            parts[_label_and_colour(network, flow, colours)] += kw

    legend, hours = {}, time.hours
    above, below = np.zeros((2, len(hours) - 1))
    for (label, colour), kw in parts.items():
        for stack, part in ((above, kw.clip(min=0)), (below, kw.clip(max=0))):
            if _is_visible(network, part):
                top = stack + time.mean(part)
                legend[label] = axes.stairs(
                    top, hours, baseline=stack.copy(), fill=True, color=colour, lw=0
                )
                stack[:] = top
    if curtailed.max(initial=0) > 1e-8 * network.largest_kw:
        top = above + time.mean(curtailed)
        legend["curtailed"] = axes.stairs(top, hours, baseline=above, fill=True, lw=0, **HATCHED)
    legend["demand" if users else "base demand"] = axes.stairs(
        time.mean(demand), hours, baseline=None, color="black", lw=0.6 if users else 1.2
    )
    for flow in network.flows.values():
        if flow.device in users and carrier in flow.carriers:  # a trickle should look like one
            axes.update_datalim([(0, LEAST_SCALE * flow.max_kw.constant)])
    axes.axhline(0, color="black", lw=0.5)
    axes.use_sticky_edges = False
    return legend


def _label_and_colour(network: Network, flow: Flow, colours: Colours) -> tuple[str, Any]:
    if not flow.is_penalty:
        return flow.device, colours.get(flow.device, PENALTY_COLOUR)
    if flow.role is Role.UNSERVED and flow.device not in flow.carriers:  # a load's own
        rivals = (f for f in network.flows.values() if f.carriers.keys() == flow.carriers.keys())
        prices = [rival.price.constant for rival in rivals if rival.role is Role.UNSERVED]
        if min(prices) < flow.price.constant == max(prices):
            return f"{flow.device} unserved", DEAREST_COLOUR
    return flow.name.rpartition(".")[2], PENALTY_COLOUR


def store_panels(network: Network, colours: Colours) -> list[Panel]:
    stores = [name for name, stock in network.stocks.items() if 0 < stock.maximum < np.inf]
    draw = partial(_draw_stores, network, stores, colours)
    return [Panel("stored (%)", 1.0, draw)] if stores else []


def _draw_stores(
    network: Network,
    stores: list[str],
    colours: Colours,
    axes: Axes,
    table: pd.DataFrame,
    time: TimeAxis,
) -> Legend:
    legend, start = {}, network.initial_levels | start_of(network, table)
    for name in stores:
        stock, device = network.stocks[name], name.rpartition(".")[0]
        percent = 100 * np.concatenate([[start[name]], table[name]]) / stock.maximum
        colour, style = colours.get(device), _hub_style(network, name)
        if time.is_averaged:
            legend[device] = _draw_with_band(axes, time, percent[1:], colour, style)
        else:
            (legend[device],) = axes.plot(time.hours, percent, color=colour, ls=style)
    axes.set_ylim(-5, 105)
    return legend


def _hub_style(network: Network, name: str) -> str:
    hub = name.partition(".")[0]
    return LINE_STYLES[network.hubs.index(hub) % len(LINE_STYLES) if hub in network.hubs else 0]


def _draw_with_band(axes: Axes, time: TimeAxis, values: ArrayLike, colour: Any, style: str) -> Any:
    if time.is_averaged and np.size(values):
        low, high = time.extremes(values)
        axes.stairs(high, time.hours, baseline=low, fill=True, color=colour, alpha=0.1, lw=0)
    return axes.stairs(time.mean(values), time.hours, baseline=None, color=colour, ls=style)


def price_panel(network: Network) -> Panel:
    return Panel("price per kWh", 1.0, partial(_draw_prices, network))


def _draw_prices(network: Network, axes: Axes, table: pd.DataFrame, time: TimeAxis) -> Legend:
    prices = {name for flow in network.flows.values() for name in flow.price.symbols}
    prices -= {name for name, each in network.inputs.items() if each.calendar}
    styles = zip((name for name in network.inputs if name in prices), LINE_STYLES, strict=False)
    axes.axhline(0, color="black", lw=0.5)
    return {
        name: _draw_with_band(axes, time, table[SERIES + name], "dimgrey", style)
        for name, style in styles
    }


def marginal_panels(
    network: Network, users: Collection[str], tables: Collection[pd.DataFrame]
) -> list[Panel]:
    """A line for each carrier that a load or one of the `users` takes."""
    taken = {c for flow in network.flows.values() if flow.device in users for c in flow.carriers}
    carriers = [c for c in network.carriers if network.demand_flows(c) or c in taken]
    columns = dict(zip(network.carriers, price_columns(network), strict=True))
    shown = {carrier: columns[carrier] for carrier in (carriers or [*columns])[:MAX_CARRIERS]}
    if not (priced := [table for table in tables if set(shown.values()) <= set(table.columns)]):
        return []
    sizes = np.abs(pd.concat(priced)[list(shown.values())].to_numpy())
    typical = max(np.quantile(sizes, 0.75) if sizes.size else 0.0, network.typical_price)
    linear_to = (
        10 ** np.ceil(np.log10(typical))
        if sizes.max(initial=0) > OUTLIER_FACTOR * typical
        else None
    )
    height = max(1.5, len(shown) / 6)
    return [
        Panel("marginal price\nper kWh", height, partial(_draw_marginal, network, shown, linear_to))
    ]


def _draw_marginal(
    network: Network,
    columns: dict[str, str],
    linear_to: float | None,
    axes: Axes,
    table: pd.DataFrame,
    time: TimeAxis,
) -> Legend:
    if linear_to is not None:
        axes.set_yscale("symlog", linthresh=linear_to, linscale=2)
        axes.yaxis.set_major_formatter("{x:,g}")
    axes.axhline(0, color="black", lw=0.5)
    kinds = list(dict.fromkeys(_own_name(network, carrier) for carrier in columns))
    legend = {}
    for carrier, column in columns.items():
        if column in table:
            style = _hub_style(network, carrier)
            colour = PALETTE[kinds.index(_own_name(network, carrier))]
            legend[carrier] = _draw_with_band(axes, time, table[column], colour, style)
    return legend


def _own_name(network: Network, device: str) -> str:
    """Without its hub, so that like devices share a colour."""
    return device.partition(".")[2] if network.hubs else device


def device_colours(network: Network) -> Colours:
    flows = [f for f in network.flows.values() if f.carriers and not f.fixed and not f.is_penalty]
    own_names = {flow.device: _own_name(network, flow.device) for flow in flows}
    order = list(dict.fromkeys(own_names.values()))
    return {device: PALETTE[order.index(own) % len(PALETTE)] for device, own in own_names.items()}


def stacked(name: str) -> str:
    """A hub's name goes on a line of its own."""
    return name.replace(".", "\n")
