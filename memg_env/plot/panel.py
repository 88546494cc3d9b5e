"""What the rows of a picture share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib
import pandas as pd
from matplotlib.axes import Axes

from memg_env.model.network import Network
from memg_env.plot.time_axis import TimeAxis

Legend = dict[str, Any]  # what was drawn, by its label
Colours = dict[str, Any]  # by device

PENALTY_COLOUR = "#d00000"
# tab20 without its reds, which are kept for penalties: first the strong shades, then the pale ones.
PALETTE = [
    matplotlib.colormaps["tab20"](i)
    for i in (0, 2, 4, 8, 10, 12, 16, 18, 14, 1, 3, 5, 9, 11, 13, 17, 19, 15)
]


class Panel(NamedTuple):
    """A row of the picture, which is drawn once for each table."""

    label: str
    height: float
    draw: Callable[[Axes, pd.DataFrame, TimeAxis], Legend]


def device_colours(network: Network) -> Colours:
    flows = [f for f in network.flows.values() if f.carriers and not f.fixed and not f.is_penalty]
    own_names = {flow.device: own_name(network, flow.device) for flow in flows}
    order = list(dict.fromkeys(own_names.values()))
    return {device: PALETTE[order.index(own) % len(PALETTE)] for device, own in own_names.items()}


def own_name(network: Network, device: str) -> str:
    """Without its hub, so that like devices share a colour."""
    return device.partition(".")[2] if network.hubs else device


def reporting(network: Network, *columns: str) -> list[str]:
    """The devices that add all these columns to the table."""
    devices = dict.fromkeys(name.rpartition(".")[0] for name in network.reports)
    return [d for d in devices if all(f"{d}.{column}" in network.reports for column in columns)]


def stacked(name: str) -> str:
    """A hub's name goes on a line of its own."""
    return name.replace(".", "\n")


def amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def caption(axes: Axes, text: str, is_fault: bool) -> None:
    """A panel's total, which a mean over days would hide."""
    colour = PENALTY_COLOUR if is_fault else "dimgrey"
    axes.set_title(text, loc="right", fontsize=8, color=colour, pad=2)
