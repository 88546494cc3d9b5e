"""Pictures of where a controller loses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from memg_env import Plant
from memg_env.model.ledger import cut_table
from memg_env.plot import plot_dispatch
from memg_env.plot.picture import style

MOST_DEVICES = 8
MOST_DAYS = 62  # beyond these, the bars are months
MOST_LABELS = 12


def draw_losses(losses: pd.DataFrame, title: str, currency: str | None) -> Figure:
    """`losses` has a row for each step, and a column for each device."""
    order = losses.abs().sum().sort_values(ascending=False, kind="stable").index
    shown = losses[order[:MOST_DEVICES]]
    if len(order) > MOST_DEVICES:
        shown = shown.assign(**{"all others": losses[order[MOST_DEVICES:]].sum(axis=1)})
    clock = pd.DatetimeIndex(losses.index).tz_localize(None)
    days = (clock.max() - clock.min()).days + 1
    with style():
        figure = Figure((11 if days > 1 else 7, 3.8), layout="constrained")
        panels = figure.subplots(1, 1 + (days > 1), squeeze=False)[0]
        bars = _stack(panels[0], shown.groupby(clock.hour).sum().reindex(range(24), fill_value=0))
        panels[0].set_xticks(np.arange(0, 25, 3) - 0.5, [f"{h:02}:00" for h in range(0, 25, 3)])
        panels[0].set(title="By the hour of the decision", ylabel=f"loss {currency or ''}".rstrip())
        if days > 1:
            unit, form = ("day", "%d %b") if days <= MOST_DAYS else ("month", "%b %Y")
            periods = clock.to_period(unit[0].upper())
            every = pd.period_range(periods.min(), periods.max())
            _stack(panels[1], shown.groupby(periods).sum().reindex(every, fill_value=0))
            ticks = range(0, len(every), -(-len(every) // MOST_LABELS))
            panels[1].set_xticks(ticks, every[ticks].strftime(form), rotation=45, ha="right")
            panels[1].set_title(f"By {unit}")
        figure.legend(bars, list(shown.columns), loc="outside right center", frameon=False)
        figure.suptitle(title)
    return figure


def _stack(axes: Any, table: pd.DataFrame) -> list[Any]:
    """A bar for each row, in which losses stand above zero and gains below."""
    bars, above, below = [], np.zeros(len(table)), np.zeros(len(table))
    for amounts in table.to_numpy().T:
        bars.append(
            axes.bar(range(len(table)), amounts, bottom=np.where(amounts < 0, below, above))
        )
        above, below = above + amounts.clip(min=0), below + amounts.clip(max=0)
    axes.set_ylim(1.05 * below.min(), 1.05 * above.max() or 1)
    axes.spines[["top", "right"]].set_visible(False)
    return bars


def costliest_days(
    plant: Plant, tables: Sequence[pd.DataFrame], by_step: pd.Series
) -> list[tuple[int, range, float]]:
    """Each day's episode, steps and loss, the largest first. A run's days go by the wall clock."""
    days, losses = [], by_step.to_numpy()
    for episode, table in enumerate(tables):
        firsts = np.arange(0, len(table), plant.partition.day_steps)
        if plant.is_unbroken:
            dates = pd.DatetimeIndex(table.index).tz_localize(None).normalize()
            firsts = np.unique(dates, return_index=True)[1]
        for first, end in zip(firsts, [*firsts[1:], len(table)], strict=True):
            days.append((episode, range(first, end), float(losses[first:end].sum())))
        losses = losses[len(table) :]
    return sorted(days, key=lambda day: -day[2])


def draw_day(plant: Plant, tables: Mapping[str, pd.DataFrame], steps: range, title: str) -> Figure:
    task = plant.task()  # one that lasts a day may not exist, if it cannot reach its end levels
    task = task.on(replace(task.network, episode_steps=len(steps)))
    figure = plot_dispatch(task, {n: cut_table(task.network, t, steps) for n, t in tables.items()})
    with style():
        figure.suptitle(title)
    return figure
