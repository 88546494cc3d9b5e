"""A picture of imported series: each over its whole span, and by day and hour."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from memg_env.plot.picture import style
from memg_experiments.utils.output import as_png

MOST_STEPS_DRAWN = 1500  # beyond this, each day's mean and range
LINE, FILLED = "#1f5fa8", "#e8590c"


def series_picture(table: pd.DataFrame) -> bytes:
    """The PNG of a table from `import_series`."""
    with style():
        return as_png(series_figure(table))


def series_figure(table: pd.DataFrame) -> Figure:
    """A row for each series, on the site's clock."""
    filled = table.attrs.get("filled", {})
    names = list(table.columns[1:])
    wall = pd.DatetimeIndex(pd.to_datetime(table["time"].str[:19]))
    figure = Figure((13, 0.4 + 2.1 * len(names)), 100, layout="constrained")
    grid = figure.subplots(len(names), 3, squeeze=False, width_ratios=[5, 4, 2])
    for name, (span, by_day, mean_day) in zip(names, grid, strict=True):
        values = pd.Series(table[name].to_numpy(), wall)
        is_filled = np.zeros(len(wall), bool)
        for first, end in filled.get(name, ()):
            is_filled[first:end] = True
        span.set_title(name, loc="left", fontweight="bold")
        _draw_span(span, values, is_filled)
        hours = wall.hour + wall.minute / 60
        days = values.groupby([hours, wall.normalize()]).mean().unstack()
        _draw_heat_map(by_day, days)
        _draw_mean_day(mean_day, days)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _draw_span(axes: Axes, values: pd.Series, is_filled: np.ndarray) -> None:
    if len(values) <= MOST_STEPS_DRAWN:
        time = pd.DatetimeIndex(values.index)
        step = time[1] - time[0] if len(time) > 1 else pd.Timedelta(hours=1)
        axes.stairs(values, time.append(time[-1:] + abs(step)), baseline=None, color=LINE)
    else:
        days = values.resample("D").agg(["min", "mean", "max"])
        axes.fill_between(days.index, days["min"], days["max"], color=LINE, alpha=0.3, linewidth=0)
        axes.plot(days.index, days["mean"], color=LINE, linewidth=0.7)
        axes.set_title("each day's mean and range", loc="right", fontsize=8)
    if is_filled.any():
        label = f"filled: {is_filled.sum():,} steps"
        axes.plot(values[is_filled], ".", color=FILLED, markersize=5, label=label)
        axes.legend(loc="upper right", fontsize=8)
    axes.margins(x=0.005)
    _label_dates(axes)


def _draw_heat_map(axes: Axes, days: pd.DataFrame) -> None:
    """The colours leave out the extremes, so that one spike does not blank the rest."""
    dates = pd.DatetimeIndex(days.columns)
    edges = dates.append(dates[-1:] + pd.Timedelta(days=1))
    step_hours = min(np.diff(days.index), default=1.0)
    days = days.reindex(
        np.arange(round(24 / step_hours)) * step_hours, method="nearest", tolerance=1e-6
    )
    low, high = np.nanquantile(days, [0.005, 0.995])
    mesh = axes.pcolormesh(edges, np.linspace(0, 24, len(days) + 1), days, vmin=low, vmax=high)
    axes.figure.colorbar(mesh, ax=axes, pad=0.01)
    axes.set(yticks=range(0, 25, 6), ylabel="hour")
    _label_dates(axes)
    if len(dates) < 5:  # the locator would mark hours
        axes.set_xticks(dates + pd.Timedelta(hours=12), list(dates.strftime("%a %d %b")))


def _draw_mean_day(axes: Axes, days: pd.DataFrame) -> None:
    edges = [*days.index, days.index[-1] + min(np.diff(days.index), default=1.0)]
    axes.stairs(days.mean(axis=1), edges, baseline=None, color=LINE, linewidth=1.4)
    axes.set(xlim=(0, 24), xticks=range(0, 25, 6), xlabel="hour")
    axes.set_title("mean day", loc="right", fontsize=8)


def _label_dates(axes: Axes) -> None:
    locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
