"""A figure with a row for each panel, and a column for each episode table."""

from collections.abc import Collection
from contextlib import AbstractContextManager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.model.network import Network
from memg_env.plot.device_panels import (
    car_panels,
    car_parks,
    draw_outages,
    outage_note,
    zone_panels,
    zones_of,
)
from memg_env.plot.panels import (
    Legend,
    Panel,
    balance_panels,
    device_colours,
    marginal_panels,
    price_panels,
    store_panels,
)
from memg_env.plot.time_axis import TimeAxis
from memg_env.utils.fonts import add_fallback_fonts, quiet_about_fonts
from memg_env.utils.text import decimals_for


def style() -> AbstractContextManager[Any]:
    """Users' names are text, not TeX."""
    return matplotlib.rc_context({"text.parse_math": False, "font.size": 9})


def panels_for(
    network: Network, tables: Collection[pd.DataFrame], with_unused: bool = False
) -> list[Panel]:
    """`with_unused` keeps the carriers that nothing draws on in these tables."""
    colours = device_colours(network)
    users = [*car_parks(network), *zones_of(network)]
    for_loads, for_users = balance_panels(network, colours, users, None if with_unused else tables)
    return [
        *for_loads,
        *car_panels(network, colours),
        *for_users,
        *zone_panels(network),
        *store_panels(network, colours),
        *price_panels(network, colours),
        *marginal_panels(network, users, tables),
    ]


class Picture:
    def __init__(self, task: Task, panels: list[Panel], columns: int) -> None:
        self._network, self._panels = task.network, panels
        heights = [panel.height for panel in panels]
        size = 2.2 + 4.8 * columns, 0.8 + 1.1 * sum(heights)
        self.figure = Figure(size, 100, layout="constrained")
        self.grid = self.figure.subplots(
            len(panels), columns, sharex=True, sharey="row", squeeze=False, height_ratios=heights
        )
        self.legends: list[Legend] = [{} for _ in panels]
        self._stripes: Legend = {}

    def draw(
        self, column: int, title: str, table: pd.DataFrame, whole: pd.Index | None = None
    ) -> None:
        """`whole` are the times of all steps, if the table has only the first."""
        network, all_axes = self._network, self.grid[:, column]
        time = TimeAxis(network, table.index)
        for axes, legend, panel in zip(all_axes, self.legends, self._panels, strict=True):
            legend |= panel.draw(axes, table, time)
        self._stripes |= draw_outages(network, all_axes, table)
        if whole is not None:
            time = TimeAxis(network, whole)
        cost = table["cost"].sum()
        heading = f"{title}{time.title}: cost {cost:{decimals_for([cost])}}"
        room = "\n" * bool(all_axes[0].get_title("right"))  # for the first panel's caption
        all_axes[0].set_title(heading + outage_note(network, table) + room)
        time.label(all_axes[-1])

    def finish(self) -> Figure:
        self.legends[0] |= self._stripes
        for row, legend, panel in zip(self.grid, self.legends, self._panels, strict=True):
            row[0].set_ylabel(panel.label)
            if legend:
                row[-1].legend(
                    list(legend.values()), list(legend), loc="center left", bbox_to_anchor=(1, 0.5),
                    frameon=False, fontsize=8, labelspacing=0.25,
                )  # fmt: skip
        for axes in self.grid.flat:
            axes.spines[["top", "right"]].set_visible(False)
        add_fallback_fonts(self.figure)
        return self.figure


def to_pixels(figure: Figure) -> NDArray[np.uint8]:
    canvas: Any = FigureCanvasAgg(figure)
    with quiet_about_fonts():
        canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()
