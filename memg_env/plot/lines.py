"""The panels of stores and prices."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from memg_env.model.ledger import SERIES, start_of
from memg_env.model.network import Network
from memg_env.plot.panel import Colours, Legend, Panel
from memg_env.plot.time_axis import TimeAxis

LINE_STYLES = ("-", "--", ":", "-.")


def store_panels(network: Network, colours: Colours) -> list[Panel]:
    stores = [name for name, stock in network.stocks.items() if 0 < stock.maximum < np.inf]
    draw = partial(_draw_stores, network, stores, colours)
    return [Panel("stored (%)", 1.0, draw)] if stores else []


def price_panel(network: Network) -> Panel:
    return Panel("price per kWh", 1.0, partial(_draw_prices, network))


def hub_style(network: Network, name: str) -> str:
    hub = name.partition(".")[0]
    return LINE_STYLES[network.hubs.index(hub) % len(LINE_STYLES) if hub in network.hubs else 0]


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
        colour, style = colours.get(device), hub_style(network, name)
        if time.is_averaged:
            legend[device] = draw_with_band(axes, time, percent[1:], colour, style)
        else:
            (legend[device],) = axes.plot(time.hours, percent, color=colour, ls=style)
    axes.set_ylim(-5, 105)
    return legend


def _draw_prices(network: Network, axes: Axes, table: pd.DataFrame, time: TimeAxis) -> Legend:
    prices = {name for flow in network.flows.values() for name in flow.price.symbols}
    styles = zip((name for name in network.inputs if name in prices), LINE_STYLES, strict=False)
    axes.axhline(0, color="black", lw=0.5)
    return {
        name: draw_with_band(axes, time, table[SERIES + name], "dimgrey", style)
        for name, style in styles
    }


def draw_with_band(axes: Axes, time: TimeAxis, values: ArrayLike, colour: Any, style: str) -> Any:
    if time.is_averaged and np.size(values):
        low, high = time.extremes(values)
        axes.stairs(high, time.hours, baseline=low, fill=True, color=colour, alpha=0.1, lw=0)
    return axes.stairs(time.mean(values), time.hours, baseline=None, color=colour, ls=style)
