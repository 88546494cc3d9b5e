"""Pictures of a dispatch."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from memg_env.agent.task import Task
from memg_env.plot.picture import Picture, panels_for, style

__all__ = ["plot_dispatch"]


def plot_dispatch(task: Task, tables: pd.DataFrame | Mapping[str, pd.DataFrame]) -> Figure:
    """Draw one episode table, or several side by side under their titles.

    Each carrier with a flow gets a panel: what feeds it stands above zero, what else draws on it
    below, and the line is its base demand. Cars, zones' temperatures, stores and prices follow, and
    outages are stripes through all of them. An episode of over ten days is drawn in daily means,
    and one of over four months in weekly ones, with marks for the highest demand and import in
    each. A table's marginal prices get a last panel.

    ## Arguments
    - `task`: the task of the plant that the tables are from.
    - `tables`: an env's `episode_table()` or a solution's `table`; or a dict of them by title.
    """
    if isinstance(tables, pd.DataFrame):
        tables = {task.name: tables}
    if (steps := max(map(len, tables.values()))) > task.episode_steps:  # a run, with another's task
        timetables = {name: np.resize(at, steps) for name, at in task.network.timetables.items()}
        task = task.on(replace(task.network, episode_steps=steps, timetables=timetables))
    with style():
        picture = Picture(task, panels_for(task.network, tables.values()), len(tables))
        for column, (title, table) in enumerate(tables.items()):
            picture.draw(column, title, table)
        return picture.finish()
