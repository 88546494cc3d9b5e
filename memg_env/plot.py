"""Pictures of a dispatch."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from memg_env.decimals import decimals_for
from memg_env.fonts import add_fallback_fonts, quiet_about_fonts
from memg_env.ledger import SERIES, step_values
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.plot_time import TimeAxis
from memg_env.task import Task

__all__ = ["plot_dispatch"]

PENALTY_COLOUR = "#d00000"
LINE_STYLES = ("-", "--", ":", "-.")
MAX_CARRIERS = 9
# tab20 without its reds, which are kept for penalties: first the strong shades, then the pale ones.
PALETTE = [
    matplotlib.colormaps["tab20"](i)
    for i in (0, 2, 4, 8, 10, 12, 16, 18, 14, 1, 3, 5, 9, 11, 13, 17, 19, 15)
]


def plot_dispatch(task: Task, tables: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Figure:
    """Draw one episode table, or several side by side under their titles.

    Each carrier with a load gets a panel: what feeds it stands above zero, what else draws on it
    below, and the line is its base demand. Stores and prices follow. An episode of over ten days
    is drawn in daily means, and one of over four months in weekly ones.
    """
    if isinstance(tables, pd.DataFrame):
        tables = {task.name: tables}
    network = task.network
    carriers = [c for c in network.carriers if network.demand_flows(c)] or list(network.carriers)
    carriers = carriers[:MAX_CARRIERS]
    stores = [name for name, s in network.stocks.items() if 0 < s.maximum < np.inf]
    rows = len(carriers) + bool(stores) + 1
    heights = [2.0] * len(carriers) + [1.0] * (rows - len(carriers))
    # Users' names are text, not TeX.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        figure = Figure(
            (2.2 + 4.8 * len(tables), 0.8 + 1.1 * sum(heights)), 100, layout="constrained"
        )
        grid = figure.subplots(
            rows, len(tables), sharex=True, sharey="row", squeeze=False, height_ratios=heights
        )
        colours = _colours(network)
        legends: list[dict[str, Any]] = [{} for _ in range(rows)]
        for column, (title, table) in zip(grid.T, tables.items(), strict=True):
            time = TimeAxis(network, table.index)
            for axes, legend, carrier in zip(column, legends, carriers, strict=False):
                legend |= _draw_balance(axes, network, table, carrier, time, colours)
            if stores:
                legends[-2] |= _draw_stores(column[-2], network, table, stores, time, colours)
            legends[-1] |= _draw_prices(column[-1], network, table, time)
            cost = table["cost"].sum()
            column[0].set_title(f"{title}{time.title}: cost {cost:{decimals_for([cost])}}")
            time.label(column[-1])
        labels = (
            [f"{c.replace('.', chr(10))} (kW)" for c in carriers]
            + ["stored (%)"] * bool(stores)
            + ["price per kWh"]
        )
        for row, legend, label in zip(grid, legends, labels, strict=True):
            row[0].set_ylabel(label)
            if legend:
                row[-1].legend(
                    list(legend.values()), list(legend), loc="center left", bbox_to_anchor=(1, 0.5),
                    frameon=False, fontsize=8, labelspacing=0.25,
                )  # fmt: skip
        for axes in grid.flat:
            axes.spines[["top", "right"]].set_visible(False)
        add_fallback_fonts(figure)
    return figure


def to_pixels(figure: Figure) -> NDArray[np.uint8]:
    canvas: Any = FigureCanvasAgg(figure)
    with quiet_about_fonts():
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def _colours(network: Network) -> dict[str, Any]:
    flows = [f for f in network.flows.values() if f.carriers and not f.fixed and not f.is_penalty]
    own_names = {flow.device: _own_name(network, flow.device) for flow in flows}
    order = list(dict.fromkeys(own_names.values()))
    return {device: PALETTE[order.index(own) % len(PALETTE)] for device, own in own_names.items()}


def _own_name(network: Network, device: str) -> str:
    """Without its hub, so that like devices share a colour."""
    return device.partition(".")[2] if network.hubs else device


def _draw_balance(
    axes: Axes,
    network: Network,
    table: pd.DataFrame,
    carrier: str,
    time: TimeAxis,
    colours: Mapping[str, Any],
) -> dict[str, Any]:
    record = {name: table[flow.column].to_numpy() for name, flow in network.flows.items()}
    record |= {name: table[name].to_numpy() for name in network.stocks}
    values = step_values(network, table[[SERIES + name for name in network.inputs]], record)
    demand, curtailed = np.zeros((2, len(table)))
    hours = time.hours
    above, below = np.zeros((2, len(hours) - 1))
    parts: dict[str, Any] = defaultdict(float)
    for flow in network.flows.values():
        if carrier not in flow.carriers:
            continue
        kw = flow.carriers[carrier].evaluate(values) * record[flow.name]
        if flow.max_kw.symbols & set(network.sampled):
            curtailed += flow.max_kw.evaluate(values) - record[flow.name]
        if flow.role is Role.DEMAND and flow.device not in colours:
            demand -= kw
        else:
            parts[flow.name.rpartition(".")[2] if flow.is_penalty else flow.device] += kw
    legend = {}
    for label, kw in parts.items():
        for stack, part in ((above, kw.clip(min=0)), (below, kw.clip(max=0))):
            if np.abs(part).max(initial=0) > 1e-8 * network.largest_kw:
                colour = colours.get(label, PENALTY_COLOUR)
                top = stack + time.mean(part)
                legend[label] = axes.stairs(
                    top, hours, baseline=stack.copy(), fill=True, color=colour, lw=0
                )
                stack[:] = top
    if curtailed.max(initial=0) > 1e-8 * network.largest_kw:
        legend["curtailed"] = axes.stairs(
            above + time.mean(curtailed),
            hours,
            baseline=above,
            fill=True,
            fc="none",
            ec="grey",
            hatch="////",
            lw=0,
        )
    legend["base demand"] = axes.stairs(
        time.mean(demand), hours, baseline=None, color="black", lw=1.2
    )
    axes.axhline(0, color="black", lw=0.5)
    axes.use_sticky_edges = False
    return legend


def _draw_stores(
    axes: Axes,
    network: Network,
    table: pd.DataFrame,
    stores: list[str],
    time: TimeAxis,
    colours: Mapping[str, Any],
) -> dict[str, Any]:
    legend = {}
    for name in stores:
        stock, device = network.stocks[name], name.rpartition(".")[0]
        percent = 100 * np.concatenate([[stock.initial], table[name]]) / stock.maximum
        hub = network.hubs.index(name.partition(".")[0]) if network.hubs else 0
        style = LINE_STYLES[hub % len(LINE_STYLES)]
        colour = colours.get(device)
        if time.is_averaged:
            legend[device] = _draw_with_band(axes, time, percent[1:], colour, style)
        else:
            (legend[device],) = axes.plot(time.hours, percent, color=colour, ls=style)
    axes.set_ylim(-5, 105)
    return legend


def _draw_prices(
    axes: Axes, network: Network, table: pd.DataFrame, time: TimeAxis
) -> dict[str, Any]:
    prices = {name for flow in network.flows.values() for name in flow.price.symbols}
    styles = zip((name for name in network.inputs if name in prices), LINE_STYLES, strict=False)
    axes.axhline(0, color="black", lw=0.5)
    return {
        name: _draw_with_band(axes, time, table[SERIES + name], "dimgrey", style)
        for name, style in styles
    }


def _draw_with_band(axes: Axes, time: TimeAxis, values: ArrayLike, colour: Any, style: str) -> Any:
    if time.is_averaged and np.size(values):
        low, high = time.extremes(values)
        axes.stairs(high, time.hours, baseline=low, fill=True, color=colour, alpha=0.1, lw=0)
    return axes.stairs(time.mean(values), time.hours, baseline=None, color=colour, ls=style)
