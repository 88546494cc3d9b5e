"""The panel of marginal prices, for tables that have them."""

from collections.abc import Collection
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from memg_env.model.extra_demand import price_columns
from memg_env.model.network import Network
from memg_env.plot.balance import MAX_CARRIERS
from memg_env.plot.lines import draw_with_band, hub_style
from memg_env.plot.panel import PALETTE, Legend, Panel, own_name
from memg_env.plot.time_axis import TimeAxis

FAR = 10.0  # times the usual prices: beyond that, a spike or a penalty would flatten all others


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
    usual = max(np.quantile(sizes, 0.75) if sizes.size else 0.0, network.typical_price)
    linear_to = 10 ** np.ceil(np.log10(usual)) if sizes.max(initial=0) > FAR * usual else None
    height = max(1.5, len(shown) / 6)
    return [Panel("marginal price\nper kWh", height, partial(_draw, network, shown, linear_to))]


def _draw(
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
    kinds = list(dict.fromkeys(own_name(network, carrier) for carrier in columns))
    legend = {}
    for carrier, column in columns.items():
        if column in table:
            style = hub_style(network, carrier)
            colour = PALETTE[kinds.index(own_name(network, carrier))]
            legend[carrier] = draw_with_band(axes, time, table[column], colour, style)
    return legend
