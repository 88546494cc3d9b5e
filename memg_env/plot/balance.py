"""A panel for each carrier: what feeds it above zero, and what else draws on it below."""

from collections import defaultdict
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from memg_env.model.ledger import SERIES, start_of, step_values
from memg_env.model.network import Network
from memg_env.model.primitives import Flow, Role
from memg_env.plot.panel import PENALTY_COLOUR, Colours, Legend, Panel, stacked
from memg_env.plot.time_axis import TimeAxis

MAX_CARRIERS = 9
LEAST_SCALE = 0.25  # of the limit of a zone or station
HATCHED: dict[str, Any] = {"fc": "none", "ec": "grey", "hatch": "////"}
DEAREST_COLOUR = "#600000"  # for the load that is to be served first


def balance_panels(
    network: Network,
    colours: Colours,
    users: Collection[str],
    tables: Collection[pd.DataFrame] | None,
) -> tuple[list[Panel], list[Panel]]:
    """Panels for the carriers with a load, and flatter ones for those that only `users` take.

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
            partial(_draw, network, carrier, colours, () if carrier in loaded else users),
        )
        for carrier in [*loaded, *others][:MAX_CARRIERS]
    ]
    return panels[: len(loaded)], panels[len(loaded) :]


def _is_visible(network: Network, kw: Any) -> bool:
    return bool(np.abs(np.asarray(kw)).max(initial=0) > 1e-8 * network.largest_kw)


def _draw(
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
