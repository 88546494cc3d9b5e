"""The episodes that stand for a year: all of them, or typical ones from tsam's clustering."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import Plant
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.utils.array_types import Floats
from memg_env.utils.extras import require
from memg_experiments.sizing.shared_peaks import SharedPeak, shared_peaks

DAYS_A_YEAR = 365


@dataclass(frozen=True)
class Year:
    inputs: Floats  # [episode, step, input]
    wall_clock: NDArray[np.datetime64]  # [episode, step]; of a typical one, that of a member
    weights: Floats  # [episode]: how often each occurs in a year
    peaks: list[SharedPeak]
    days: int  # counting those that repeat another
    is_typical: bool

    def inputs_of(self, plant: Plant) -> list[pd.DataFrame]:
        """A series that stands for no limit has a ceiling, which depends on the sizes."""
        inputs = np.minimum(self.inputs, plant.days.values.max(axis=(0, 1)))
        return [pd.DataFrame(*each) for each in zip(inputs, self.wall_clock, strict=True)]


def year_of(plant: Plant, typical_days: int | None) -> Year:
    """All the episodes of a plant without splits, or clusters of them and each load's peak."""
    ((_, episodes),) = plant.episodes("train").by_length()
    network = plant.task().network
    first = plant.days.wall_clock[0, 0]
    # Rounded, since the clocks may have changed.
    elapsed = (episodes.wall_clock[:, :: network.day_steps] - first) / np.timedelta64(1, "D")
    day_numbers = elapsed.round().astype(np.intp)
    inputs, clock = episodes.values, episodes.wall_clock
    _, kind = _distinct(inputs)
    if network.clock_rules:  # equal series are another episode if they begin at another hour
        _, kind = _distinct(np.column_stack([kind, (clock - clock.astype("M8[D]")).astype(int)]))
    is_typical = typical_days is not None and typical_days <= kind.max()
    if typical_days is not None and is_typical:
        inputs, stands_for = _typical(network, inputs, typical_days)
        days = len(inputs) * plant.partition.episode_days
    else:  # equal episodes under the same peaks have the same optimum, and are solved once
        periods = [peak.periods for peak in shared_peaks(plant, clock, day_numbers, kind, 1)]
        kept, stands_for = _distinct(np.column_stack([kind, *periods]))
        inputs = inputs[kept]
        days = day_numbers.size
    repeats = DAYS_A_YEAR / day_numbers.size
    peaks = shared_peaks(plant, clock, day_numbers, stands_for, repeats)
    clock = clock[np.unique(stands_for, return_index=True)[1]]
    return Year(inputs, clock, repeats * np.bincount(stands_for), peaks, days, is_typical)


def _distinct(items: np.ndarray) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where each distinct item first stands, and which of them each item is."""
    which, _ = pd.factorize(np.array([item.tobytes() for item in items], object))
    return np.unique(which, return_index=True)[1], which


def _typical(network: Network, inputs: Floats, count: int) -> tuple[Floats, NDArray[np.intp]]:
    """The typical episodes, and which of them stands for each real one.

    Extreme episodes, with a load's peak or an outage, stand for themselves. They are set aside
    first: tsam would rescale one that is also a cluster's centre.
    """
    loads = [f.max_kw for f in network.flows.values() if f.role is Role.DEMAND and f.fixed]
    is_extreme = np.zeros(len(inputs), bool)
    for name, values in zip(network.inputs, np.moveaxis(inputs, 2, 0), strict=True):
        if any(load.symbols == {name} for load in loads) and (values != values[0]).any():
            is_extreme[values.max(axis=1).argmax()] = True
        if name in network.outages:  # an average of days would shorten or lose them
            is_extreme |= values.any(axis=1)
    stands_for = np.empty(len(inputs), np.intp)
    centres, stands_for[~is_extreme] = _cluster(network, inputs[~is_extreme], count)
    stands_for[is_extreme] = len(centres) + np.arange(is_extreme.sum())
    return np.concatenate([centres, inputs[is_extreme]]), stands_for


def _cluster(network: Network, inputs: Floats, count: int) -> tuple[Floats, NDArray[np.intp]]:
    kept, kind = _distinct(inputs)
    if len(kept) <= count:
        return inputs[kept], kind
    require("sizing")
    import tsam

    steps = pd.date_range(
        "2001", periods=inputs[..., 0].size, freq=pd.Timedelta(hours=network.step_hours)
    )
    table = pd.DataFrame(np.concatenate(inputs), steps, list(network.inputs))
    dated, exact = _billing_inputs(network)
    if not dated.all():  # the length of its month does not make a day different
        table.loc[:, dated] = 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it warns whenever its rescaling touches a limit
        result = tsam.aggregate(table, count, period_duration=24 * network.episode_days)
    centres = result.cluster_representatives[table.columns].to_numpy()
    centres = centres.reshape(-1, *inputs.shape[1:]).copy()
    stands_for = np.asarray(result.cluster_assignments)
    sizes = np.abs(inputs).max(axis=(0, 1)).clip(min=1e-300)
    for number, centre in enumerate(centres):
        members = inputs[stands_for == number]
        nearest = (np.abs(members - centre) / sizes)[..., ~dated].sum((1, 2)).argmin()
        centre[:, dated] = members.mean(axis=0)[:, dated]
        centre[:, exact] = members[nearest][:, exact]
    return centres, stands_for


def _billing_inputs(network: Network) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Two masks: the inputs that only tell the calendar, and those that may not be rescaled."""
    names = pd.Series(list(network.inputs))
    is_calendar = np.array([series.calendar is not None for series in network.inputs.values()])
    is_fixed = names.str.contains(r"\.(?:day|month|year)_passes$").to_numpy(bool)
    is_hours = names.str.contains(r"\.(?:during|ratchet_share)$").to_numpy(bool)
    return is_calendar | is_fixed, is_calendar | is_hours
