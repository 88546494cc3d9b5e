"""Demand as a meter takes it: the mean import in each window of the clock."""

import numpy as np
import pandas as pd

from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.utils.errors import InputError


def highest_in_window(site: Site, minutes: int, series: Series) -> Series:
    """So far. That is enough, as a window's last step holds all of its mean."""
    wall_clock = site.sources.wall_clock
    into_window = wall_clock - wall_clock.floor(f"{max(minutes, site.step_minutes)}min")
    windows = site.sources.steady_clock - into_window  # so a repeated hour has its own
    highest = pd.Series(series.values).groupby(windows.to_numpy()).cummax()
    return series._replace(values=np.asarray(highest, float))


def lower_window(site: Site, minutes: int, imported: Expr, most_kw: float, cut_steps: int) -> Expr:
    """What the window's mean has come to with this step. It only rises until the window ends.

    Windows are also cut every `cut_steps`. One that is cut short is the mean of its steps.
    """
    if site.step_minutes % minutes == 0:  # a power holds throughout its step
        return imported
    if minutes % site.step_minutes:
        raise InputError(
            f"window_minutes: {minutes} is no whole number of steps of {site.step_minutes} minutes"
        )
    day_starts = site.sources.wall_clock[site.sources.day_rows[:, 0]]
    if ((60 * day_starts.hour + day_starts.minute) % minutes).nunique() > 1:
        raise InputError(
            f"window_minutes: windows of {minutes} minutes do not survive the change of the "
            "clocks; take one that divides 60"
        )
    step = np.arange(site.episode_steps)
    window = (site.sources.day_start_minute + step * site.step_minutes) // minutes
    window += step // cut_steps
    weights = 1 / np.bincount(window)[window]
    if np.ptp(weights):  # a flow of its own, as a term holds two symbols at most
        added = site.flow("window_added", {}, max_kw=most_kw, reluctant=True)
        site.limit("window", site.timetable("window_weight", weights) * imported, added)
    else:
        added = float(weights[0]) * imported
    so_far = site.stock("window_kw", size=most_kw)
    goes_on = site.timetable("window_goes_on", np.diff(window, append=-1) == 0)
    site.update(so_far, goes_on * (so_far + added))
    return so_far + added
