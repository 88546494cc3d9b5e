"""The days that stand for a year."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from memg_env import Plant
from memg_env.array_types import Floats
from memg_env.extras import require
from memg_env.series.episodes import middle_dates


@dataclass(frozen=True)
class Year:
    inputs: Floats  # [day, step, input]
    weights: Floats  # [day]: how many days of a year each stands for
    months: list[tuple[int, int]]  # pairs of a day, and a month in which it occurs
    month_weights: Floats  # [month]: how many days of a year each stands for


def year_of(plant: Plant, typical_days: int | None) -> Year:
    """All the plant's days, or clusters of them with the day of each load's peak added."""
    days = plant.days
    dates = middle_dates(days.wall_clock)
    _, month, month_days = np.unique(
        12 * dates.year + dates.month, return_inverse=True, return_counts=True
    )
    inputs, stands_for = days.values, np.arange(len(days))
    if typical_days is not None and typical_days < len(days):
        inputs, stands_for = _cluster(plant, typical_days)
    months = sorted(set(zip(stands_for.tolist(), month.tolist(), strict=True)))
    per_day = np.float64(365 / len(days))
    return Year(
        inputs,
        per_day * np.bincount(stands_for, minlength=len(inputs)),
        months,
        per_day * month_days,
    )


def _cluster(plant: Plant, count: int) -> tuple[Floats, np.ndarray]:
    require("sizing")
    import tsam

    network, values = plant.task().network, plant.days.values
    if not values.size:
        return values[:1], np.zeros(len(values), int)
    steps = pd.date_range(
        "2001", periods=values[..., 0].size, freq=pd.Timedelta(hours=network.step_hours)
    )
    table = pd.DataFrame(np.concatenate(values), steps, list(network.inputs))
    demands = {
        s for c in network.carriers for f in network.demand_flows(c) for s in f.max_kw.symbols
    }
    peaks = tsam.ExtremeConfig(max_value=[name for name in network.measured if name in demands])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns whenever its rescaling touches a limit
        result = tsam.aggregate(table, count, period_duration=24, extremes=peaks)
    typical = result.cluster_representatives[table.columns].to_numpy()
    return typical.reshape(-1, *values.shape[1:]), np.asarray(result.cluster_assignments)
