"""The panel of charging stations: a line for each, or over many days the number of cars."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from memg_env.model.ledger import SERIES
from memg_env.model.network import Network
from memg_env.plot.panel import PENALTY_COLOUR, Colours, Legend, Panel, amount, caption, reporting
from memg_env.plot.time_axis import TimeAxis
from memg_env.utils.array_types import Floats

WAITING_COLOUR, DISCHARGING_COLOUR = "#d9d9d9", "#222222"
MOST_NAMED = 16
LONGEST_NAME = 8  # letters
NOTICED = 1e-4  # of a station's power


class _Visits(NamedTuple):
    """Each is [station, step]."""

    is_present: NDArray[np.bool_]
    power_share: Floats  # of the station's limit; negative while it discharges
    missing_kwh: Floats  # in the step in which the car leaves


def car_parks(network: Network) -> list[str]:
    return reporting(network, "plugged_in", "missing_kwh")


def car_panels(network: Network, colours: Colours) -> list[Panel]:
    if not (parks := car_parks(network)):
        return []
    stations = [
        name.removesuffix("_charge")
        for name, flow in network.flows.items()
        if flow.device in parks and name.endswith("_charge")
    ]
    colour = colours[parks[0]]
    is_grey = np.ptp(to_rgb(colour)) < 0.1
    draw = partial(_draw, network, stations, "tab:blue" if is_grey else colour)
    if TimeAxis.averages(network):
        return [Panel("most cars at once", 1.3, draw)]
    return [Panel("station", float(np.clip(0.13 * len(stations), 0.8, 2.4)), draw)]


def _draw(
    network: Network,
    stations: list[str],
    colour: str,
    axes: Axes,
    table: pd.DataFrame,
    time: TimeAxis,
) -> Legend:
    if table.empty:
        return {}
    visits = _read_visits(network, stations, table)
    if time.is_averaged:
        legend = _draw_counts(axes, time, visits, colour)
        heights = time.in_steps(time.extremes(visits.is_present.sum(axis=0))[1])
        steps = time.highest_steps(visits.missing_kwh.sum(axis=0))
        steps = steps[visits.missing_kwh[:, steps].any(axis=0)]
        marks = heights[steps]
    else:
        legend = _draw_lines(axes, time, visits, colour)
        _name_lines(axes, stations)
        lines, steps = np.nonzero(visits.missing_kwh)
        marks = lines.astype(float)
    if len(steps):
        (legend["left short"],) = axes.plot(
            (steps + 1) * network.step_hours, marks, "X", color=PENALTY_COLOUR, clip_on=False,
            ms=6 if time.is_averaged or len(stations) <= MOST_NAMED else 4, mec="white", mew=0.4,
        )  # fmt: skip
    cars, kwh = int(np.count_nonzero(visits.missing_kwh)), visits.missing_kwh.sum()
    text = f"{amount(kwh)} kWh missing in {cars} car{'s' * (cars > 1)}"
    caption(axes, text if cars else "no energy missing", cars > 0)
    return legend


def _read_visits(network: Network, stations: list[str], table: pd.DataFrame) -> _Visits:
    def read(column: str) -> Floats:
        nothing = np.zeros(len(table))
        return np.array([table.get(column.format(name), nothing) for name in stations])

    most_kw = np.array([[network.flows[f"{name}_charge"].max_kw.constant] for name in stations])
    hours_left, booked_kwh = read(SERIES + "{}_hours_left"), read("{}_missing_kwh")
    # Energy is booked as missing as soon as it can no longer be made up.
    leaves = hours_left <= network.step_hours * (1 + 1e-9)
    leaves[:, -1] = True
    so_far = np.maximum.accumulate(booked_kwh.clip(min=0).cumsum(axis=1) * leaves, axis=1)
    missing_kwh = np.diff(so_far, axis=1, prepend=0)
    return _Visits(
        is_present=hours_left > 0,
        power_share=((read("{}_charge_kw") - read("{}_discharge_kw")) / most_kw).clip(-1, 1),
        missing_kwh=missing_kwh * (missing_kwh > NOTICED * most_kw),
    )


def _draw_lines(axes: Axes, time: TimeAxis, visits: _Visits, colour: str) -> Legend:
    """The stronger the colour, the higher the power."""
    share, count = visits.power_share[..., None], len(visits.is_present)
    strength = np.where(np.abs(share) > NOTICED, 0.3 + 0.7 * np.abs(share), 0)
    full = np.where(share > 0, to_rgb(colour), to_rgb(DISCHARGING_COLOUR))
    shades = strength * full + (1 - strength) * np.array(to_rgb(WAITING_COLOUR))
    axes.imshow(
        np.dstack([shades.clip(0, 1), visits.is_present]),
        extent=(0, time.hours[-1], count - 0.5, -0.5),
        aspect="auto",
        interpolation="nearest",
        zorder=1,
    )
    if count <= 2 * MOST_NAMED:
        axes.hlines(np.arange(count + 1) - 0.5, 0, time.hours[-1], color="white", lw=1.2, zorder=1)
    axes.set_ylim(count - 0.5, -0.5)
    legend = {"plugged in": Patch(color=WAITING_COLOUR), "charging": Patch(color=colour)}
    if share.min() < -NOTICED:
        legend["discharging"] = Patch(color=DISCHARGING_COLOUR)
    return legend


def _name_lines(axes: Axes, stations: list[str]) -> None:
    """By their names if those are short and tell them apart, and otherwise by number."""
    names = [station.rpartition(".")[2] for station in stations]
    if len(set(names)) < len(names) or max(map(len, names)) > LONGEST_NAME:
        names = [str(number + 1) for number in range(len(names))]
    every = 1 if len(names) <= MOST_NAMED else -(-len(names) // 10)
    axes.set_yticks(range(0, len(names), every), names[::every], fontsize=7)
    axes.tick_params(axis="y", length=0)


def _draw_counts(axes: Axes, time: TimeAxis, visits: _Visits, colour: str) -> Legend:
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return {
        label: axes.stairs(time.extremes(cars.sum(axis=0))[1], time.hours, fill=True, color=shade)
        for label, cars, shade in (
            ("plugged in", visits.is_present, WAITING_COLOUR),
            ("charging", visits.power_share > NOTICED, colour),
        )
    }
