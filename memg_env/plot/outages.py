"""Outages, as stripes through all panels at their true hours, also where those show daily means."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.plot.panel import Legend, amount, reporting

STRIPE: dict[str, Any] = {"facecolor": "#ffd04070", "edgecolor": "#e0a800", "linewidth": 0.6}


def draw_outages(network: Network, column: Iterable[Axes], table: pd.DataFrame) -> Legend:
    changes = np.diff(_is_out(network, table).astype(int), prepend=0, append=0)
    spans = np.flatnonzero(changes).reshape(-1, 2) * network.step_hours
    if not len(spans):
        return {}
    for axes in column:  # the fill lies behind all else, and the edges in front
        for style in ({"zorder": 0.7, "linewidth": 0}, {"zorder": 1.9, "facecolor": "none"}):
            for start, end in spans:
                axes.axvspan(start, end, **STRIPE | style)
    return {"outage": Patch(**STRIPE)}


def outage_note(network: Network, table: pd.DataFrame) -> str:
    """A line for the title, if there was an outage."""
    if not (is_out := _is_out(network, table)).any():
        return ""
    unserved = [flow.column for flow in network.flows.values() if flow.role is Role.UNSERVED]
    kwh = table[unserved].to_numpy()[is_out].sum() * network.step_hours
    lost = f"{amount(kwh)} kWh unserved" if kwh > 1e-6 * network.largest_kw else "all load served"
    return f"\n{is_out.sum() * network.step_hours:g} h of outage, {lost}"


def _is_out(network: Network, table: pd.DataFrame) -> np.ndarray:
    columns = [f"{supply}.out" for supply in reporting(network, "out")]
    return np.asarray((table[columns].to_numpy() > 0.5).any(axis=1))
