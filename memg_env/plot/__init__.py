"""Pictures of a dispatch."""

from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.typing import NDArray

from memg_env.decimals import decimals_for
from memg_env.fonts import add_fallback_fonts, quiet_about_fonts
from memg_env.plot.balance import balance_panels
from memg_env.plot.cars import car_panels, car_parks
from memg_env.plot.lines import price_panel, store_panels
from memg_env.plot.outages import draw_outages, outage_note
from memg_env.plot.panel import Legend, device_colours
from memg_env.plot.time_axis import TimeAxis
from memg_env.plot.zones import zone_panels, zones_of
from memg_env.task import Task

__all__ = ["plot_dispatch"]

# Other plants keep the numbered days with which their pictures were released.
WITH_WEEKDAYS = ("stations", "zone", "outages", "wear")


def plot_dispatch(task: Task, tables: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Figure:
    """Draw one episode table, or several side by side under their titles.

    Each carrier with a load gets a panel: what feeds it stands above zero, what else draws on it
    below, and the line is its base demand. Cars, zones' temperatures, stores and prices follow, and
    outages are stripes through all of them. An episode of over ten days is drawn in daily means,
    and one of over four months in weekly ones.
    """
    if isinstance(tables, pd.DataFrame):
        tables = {task.name: tables}
    network, colours = task.network, device_colours(task.network)
    users = [*car_parks(network), *zones_of(network)]
    for_loads, for_users = balance_panels(network, colours, users, tables.values())
    panels = [
        *for_loads,
        *car_panels(network, colours),
        *for_users,
        *zone_panels(network),
        *store_panels(network, colours),
        price_panel(network),
    ]
    names_days = any(device.type in WITH_WEEKDAYS for device in task.devices.values())
    heights = [panel.height for panel in panels]
    # Users' names are text, not TeX.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        figure = Figure(
            (2.2 + 4.8 * len(tables), 0.8 + 1.1 * sum(heights)), 100, layout="constrained"
        )
        grid = figure.subplots(
            len(panels),
            len(tables),
            sharex=True,
            sharey="row",
            squeeze=False,
            height_ratios=heights,
        )
        legends: list[Legend] = [{} for _ in panels]
        stripes: Legend = {}
        for column, (title, table) in zip(grid.T, tables.items(), strict=True):
            time = TimeAxis(network, table.index, names_days)
            for axes, legend, panel in zip(column, legends, panels, strict=True):
                legend |= panel.draw(axes, table, time)
            stripes |= draw_outages(network, column, table)
            cost = table["cost"].sum()
            heading = f"{title}{time.title}: cost {cost:{decimals_for([cost])}}"
            column[0].set_title(heading + outage_note(network, table))
            time.label(column[-1])
        legends[0] |= stripes
        for row, legend, panel in zip(grid, legends, panels, strict=True):
            row[0].set_ylabel(panel.label)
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
