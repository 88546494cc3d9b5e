"""The rows of a picture that any plant has: carriers' balances, stores and prices."""

from collections import defaultdict
from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from memg_env.model.expr import ZERO, Expr
from memg_env.model.extra_demand import price_columns
from memg_env.model.ledger import SERIES, start_of, step_values
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Role
from memg_env.plot.time_axis import TimeAxis
from memg_env.utils.array_types import Floats

Legend = dict[str, Any]  # what was drawn, by its label
Colours = dict[str, Any]  # by device

PENALTY_COLOUR = "#d00000"

# tab20 without its reds, which are kept for penalties: first the strong shades, then the pale ones.
PALETTE = [
    matplotlib.colormaps["tab20"](i)
    for i in (0, 2, 4, 8, 10, 12, 16, 18, 14, 1, 3, 5, 9, 11, 13, 17, 19, 15)
]

MAX_CARRIERS = 24
MAX_PRICES = 9
MOST_STORES = 6  # that are drawn one by one
MOST_STORE_NAMES = 40
LEGEND_ROW = 0.15  # of a panel's height of 1
PEAK_MARKS: dict[str, dict[str, Any]] = {
    "demand": {"marker": "_", "color": "black", "ms": 5},
    "import": {"marker": "v", "color": "#0b3c5d", "ms": 3},
}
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
    """Panels for the carriers with a load, and for all others that have a flow.

    What feeds a carrier stands above zero, and what else draws on it below.
    `users` are the devices that draw energy without being loads: zones and charging stations.
    """
    loaded = [c for c in network.carriers if network.demand_flows(c)]
    flows = [flow for flow in network.flows.values() if flow.carriers]
    if tables is not None:  # then a chiller's panel is left out in winter
        used = [f for f in flows if any(_is_visible(network, t[f.column]) for t in tables)]
        flows = used if used or loaded else flows
    flowing = {carrier for flow in flows for carrier in flow.carriers}
    others = [c for c in network.carriers if c in flowing and c not in loaded]
    stores = {network.stocks[name].device for name in _stores(network)}
    storing = {carrier for flow in flows if flow.device in stores for carrier in flow.carriers}
    carriers = loaded + sorted(others, key=lambda carrier: carrier not in storing)
    panels = []
    for carrier in carriers[:MAX_CARRIERS]:
        labels = _labels(network, carrier, colours)
        entries = len({labels[f.name] for f in flows if carrier in f.carriers and f.name in labels})
        entries += 3 * TimeAxis.averages(network) + 1
        is_main = carrier in loaded or not loaded or carrier in storing
        height = max(2.0 if is_main else 1.0, entries * LEGEND_ROW)
        draw = partial(_draw_balance, network, carrier, labels, () if carrier in loaded else users)
        panels.append(Panel(f"{stacked(carrier)} (kW)", height, draw))
    if left_out := len(carriers) - len(panels):
        panels.append(
            Panel("", 0.3, partial(_draw_note, f"{left_out} more carriers are not drawn"))
        )
    return panels[: len(loaded)], panels[len(loaded) :]


def _draw_note(text: str, axes: Axes, table: pd.DataFrame, time: TimeAxis) -> Legend:
    axes.set_yticks([])
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center")
    return {}


def _labels(network: Network, carrier: str, colours: Colours) -> dict[str, tuple[str, Any]]:
    """The label and the colour of each flow that is no load. Many stores are drawn as one."""
    flows = [flow for flow in network.flows.values() if carrier in flow.carriers]
    labels = {
        flow.name: _label_and_colour(network, flow, colours)
        for flow in sorted(flows, key=lambda flow: flow.is_penalty)
        if flow.role is not Role.DEMAND or flow.device in colours
    }
    stores = {network.stocks[name].device for name in _stores(network)}
    storing = [flow for flow in flows if flow.device in stores and not flow.is_penalty]
    if (count := len({flow.device for flow in storing})) > MOST_STORES:
        labels |= {flow.name: (f"{count} stores", colours[storing[0].device]) for flow in storing}
    devices = list(dict.fromkeys(flow.device for flow in flows if not flow.is_penalty))
    if len(devices) > len({_own_name(network, device) for device in devices}) == 1:  # a pool
        for flow in (flow for flow in flows if not flow.is_penalty):
            labels[flow.name] = flow.device, PALETTE[devices.index(flow.device) % len(PALETTE)]
    return labels


def _values(network: Network, table: pd.DataFrame) -> dict[str, Floats]:
    """What each symbol stood for in each step."""
    record = {name: table[flow.column].to_numpy() for name, flow in network.flows.items()}
    record |= {name: table[name].to_numpy() for name in network.stocks}
    started = network.starting_at(start_of(network, table))
    return step_values(started, table[[SERIES + name for name in network.inputs]], record)


def _is_visible(network: Network, kw: Any) -> bool:
    return bool(np.abs(np.asarray(kw)).max(initial=0) > 1e-8 * network.largest_kw)


def _draw_balance(
    network: Network,
    carrier: str,
    labels: dict[str, tuple[str, Any]],
    users: Collection[str],
    axes: Axes,
    table: pd.DataFrame,
    time: TimeAxis,
) -> Legend:
    values = _values(network, table)
    flows = [flow for flow in network.flows.values() if carrier in flow.carriers]
    given = {
        flow.name: flow.carriers[carrier].evaluate(values) * values[flow.name] for flow in flows
    }
    demand, curtailed = np.zeros((2, len(table)))
    taken = [flow for flow in flows if flow.name not in labels or flow.device in users]
    for flow in flows:
        if flow.max_kw.symbols & set(network.sampled):
            curtailed += flow.max_kw.evaluate(values) - values[flow.name]
    for flow in taken:
        demand -= given.pop(flow.name)
    parts: dict[tuple[str, Any], Any] = defaultdict(float)
    for name in filter(given.__contains__, labels):
        parts[labels[name]] += given[name]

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
    if taken:
        legend["demand" if users else "base demand"] = axes.stairs(
            time.mean(demand), hours, baseline=None, color="black", lw=0.6 if users else 1.2
        )
    if time.is_averaged and len(table):
        bought = sum((kw for name, kw in given.items() if name.endswith(".import")), 0 * demand)
        legend |= _draw_peaks(network, axes, table, time, {"demand": demand, "import": bought})
    for flow in network.flows.values():
        if flow.device in users and carrier in flow.carriers:  # a trickle should look like one
            axes.update_datalim([(0, LEAST_SCALE * flow.max_kw.constant)])
    axes.axhline(0, color="black", lw=0.5)
    axes.use_sticky_edges = False
    return legend


def _draw_peaks(
    network: Network, axes: Axes, table: pd.DataFrame, time: TimeAxis, powers: dict[str, Floats]
) -> Legend:
    """Each day's or week's highest step, which its mean would hide and a bill goes by."""
    legend: Legend = {}
    for name, kw in powers.items():
        if _is_visible(network, kw):
            steps = time.highest_steps(kw)
            (legend[f"highest {name}"],) = axes.plot(
                (steps + 0.5) * network.step_hours, kw[steps], lw=0, **PEAK_MARKS[name]
            )
            when = f"{table.index[int(kw.argmax())]:%d %b %H:%M}"
            caption(axes, f"peak {name} {amount(kw.max())} kW, {when}")
    return legend


def amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def caption(axes: Axes, text: str, is_fault: bool = False) -> None:
    """A panel's total or peak, which a mean over days would hide."""
    colour = PENALTY_COLOUR if is_fault else "dimgrey"
    axes.set_title(text, loc="right", fontsize=8, color=colour, pad=2)


def _label_and_colour(network: Network, flow: Flow, colours: Colours) -> tuple[str, Any]:
    if not flow.is_penalty:
        return flow.device, colours.get(flow.device, PENALTY_COLOUR)
    if flow.role is Role.UNSERVED and flow.device not in flow.carriers:  # a load's own
        rivals = (f for f in network.flows.values() if f.carriers.keys() == flow.carriers.keys())
        prices = [rival.price.constant for rival in rivals if rival.role is Role.UNSERVED]
        if min(prices) < flow.price.constant == max(prices):
            return f"{flow.device} unserved", DEAREST_COLOUR
    return flow.name.rpartition(".")[2], PENALTY_COLOUR


def _stores(network: Network) -> list[str]:
    return [name for name, stock in network.stocks.items() if 0 < stock.maximum < np.inf]


def store_panels(network: Network, colours: Colours) -> list[Panel]:
    """A line for each store; or a row for each, where lines would be a tangle."""
    stores = _stores(network)
    if len(stores) > MOST_STORES:
        height = min(len(stores), MOST_STORE_NAMES) * 0.12
        return [Panel("stored (%)", max(height, 1.0), partial(_draw_store_rows, network, stores))]
    draw = partial(_draw_stores, network, stores, colours)
    return [Panel("stored (%)", 1.0, draw)] if stores else []


def _draw_store_rows(
    network: Network, stores: list[str], axes: Axes, table: pd.DataFrame, time: TimeAxis
) -> Legend:
    shares = table[stores].to_numpy().T / [[network.stocks[name].maximum] for name in stores]
    count, shades = len(stores), matplotlib.colormaps["YlGnBu"]
    if len(table):
        extent = 0, time.hours[-1], count - 0.5, -0.5
        axes.imshow(
            shares, shades, vmin=0, vmax=1, extent=extent, aspect="auto", interpolation="nearest"
        )
    if count <= MOST_STORE_NAMES:
        axes.hlines(np.arange(count + 1) - 0.5, 0, time.hours[-1], color="white", lw=1)
    every = -(-count // MOST_STORE_NAMES)
    names = [network.stocks[name].device for name in stores]
    axes.set_yticks(range(0, count, every), names[::every], fontsize=7)
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(count - 0.5, -0.5)
    return {f"{share:.0%}": Patch(color=shades(share)) for share in (1.0, 0.75, 0.5, 0.25, 0.0)}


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


def price_panels(network: Network, colours: Colours) -> list[Panel]:
    """What a kWh costs or earns at each meter, with all fees, and other prices that vary."""
    billed, _ = Expr.sum(network.costs.values()).split(network.flows)
    prices: dict[str, tuple[Flow, Expr]] = {}
    for name, flow in network.flows.items():
        is_metered = name.endswith((".import", ".export"))
        # Payments between hubs cancel in the plant's cost.
        price = billed.get(name, ZERO) if is_metered and not network.hubs else flow.price
        yields = {symbol for share in flow.carriers.values() for symbol in share.symbols}
        varies = bool(flow.carriers and price.symbols) and yields.isdisjoint(price.symbols)
        if flow.unit == "kw" and name not in network.tied and (price if is_metered else varies):
            is_sale = not is_metered and max(price.terms.values()) < 0
            price = -price if is_sale or name.endswith(".export") else price
            prices.setdefault(repr(price), (flow, price))
    shown = sorted(prices.values(), key=lambda each: not each[1].symbols)[:MAX_PRICES]
    height = max(1.0, len(shown) * LEGEND_ROW)
    draw = partial(_draw_prices, network, shown, colours)
    return [Panel("price per kWh", height, draw)] if shown else []


def _draw_prices(
    network: Network,
    prices: list[tuple[Flow, Expr]],
    colours: Colours,
    axes: Axes,
    table: pd.DataFrame,
    time: TimeAxis,
) -> Legend:
    axes.axhline(0, color="black", lw=0.5)
    legend, values = {}, _values(network, table)
    for flow, price in prices:
        is_export = flow.name.endswith(".export")
        style = "--" if is_export else _hub_style(network, flow.name)
        each_step = np.zeros(len(table)) + price.evaluate(values)
        label = flow.device + " export" * is_export
        legend[label] = _draw_with_band(axes, time, each_step, colours.get(flow.device), style)
    return legend


def marginal_panels(
    network: Network, users: Collection[str], tables: Collection[pd.DataFrame]
) -> list[Panel]:
    """A line for each carrier that a load or one of the `users` takes."""
    taken = {c for flow in network.flows.values() if flow.device in users for c in flow.carriers}
    carriers = [c for c in network.carriers if network.demand_flows(c) or c in taken]
    columns = dict(zip(network.carriers, price_columns(network), strict=True))
    shown = {carrier: columns[carrier] for carrier in (carriers or [*columns])[:MAX_PRICES]}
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
    flows = [f for f in network.flows.values() if f.carriers and not f.is_penalty]
    flows = [flow for flow in flows if not (flow.fixed and flow.role is Role.DEMAND)]
    own_names = {flow.device: _own_name(network, flow.device) for flow in flows}
    order = list(dict.fromkeys(own_names.values()))
    return {device: PALETTE[order.index(own) % len(PALETTE)] for device, own in own_names.items()}


def stacked(name: str) -> str:
    """A hub's name goes on a line of its own."""
    return name.replace(".", "\n")
