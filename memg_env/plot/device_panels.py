"""The panels of charging stations and thermal zones, and the stripes of outages."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch, StepPatch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from memg_env.data.gaps import runs_of
from memg_env.model.ledger import SERIES, start_of
from memg_env.model.network import Network
from memg_env.model.primitives import Role
from memg_env.plot.panels import PENALTY_COLOUR, Colours, Legend, Panel, amount, caption, stacked
from memg_env.plot.time_axis import TimeAxis
from memg_env.utils.array_types import Floats

WAITING_COLOUR, DISCHARGING_COLOUR = "#d9d9d9", "#222222"
MOST_NAMED = 16
LONGEST_NAME = 8  # letters
LEAST_POWER_SHARE = 1e-4  # of a station's power

MAX_ZONES = 4
BAND_COLOUR = "#d5ebd0"
LEAST_DISCOMFORT_K = 1e-3
IN_SIGHT_K = 4.0  # a band's edge that the temperature never comes this near may be cut off

STRIPE: dict[str, Any] = {"facecolor": "#ffd04070", "edgecolor": "#e0a800", "linewidth": 0.6}


class _CarSteps(NamedTuple):
    """Each is [station, step]."""

    is_present: NDArray[np.bool_]
    power_share: Floats  # of the station's limit; negative while it discharges
    missing_kwh: Floats  # in the step in which the car leaves


def car_panels(network: Network, colours: Colours) -> list[Panel]:
    """A line for each station, or over many days the number of cars."""
    if not (parks := car_parks(network)):
        return []
    stations = [
        name.removesuffix("_charge")
        for name, flow in network.flows.items()
        if flow.device in parks and name.endswith("_charge")
    ]
    colour = colours[parks[0]]
    is_grey = np.ptp(to_rgb(colour)) < 0.1
    draw = partial(_draw_cars, network, stations, "tab:blue" if is_grey else colour)
    if TimeAxis.averages(network):
        return [Panel("most cars at once", 1.3, draw)]
    return [Panel("station", float(np.clip(0.13 * len(stations), 0.8, 2.4)), draw)]


def _draw_cars(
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


def _read_visits(network: Network, stations: list[str], table: pd.DataFrame) -> _CarSteps:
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
    return _CarSteps(
        is_present=hours_left > 0,
        power_share=((read("{}_charge_kw") - read("{}_discharge_kw")) / most_kw).clip(-1, 1),
        missing_kwh=missing_kwh * (missing_kwh > LEAST_POWER_SHARE * most_kw),
    )


def _draw_counts(axes: Axes, time: TimeAxis, visits: _CarSteps, colour: str) -> Legend:
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return {
        label: axes.stairs(time.extremes(cars.sum(axis=0))[1], time.hours, fill=True, color=shade)
        for label, cars, shade in (
            ("plugged in", visits.is_present, WAITING_COLOUR),
            ("charging", visits.power_share > LEAST_POWER_SHARE, colour),
        )
    }


def _draw_lines(axes: Axes, time: TimeAxis, visits: _CarSteps, colour: str) -> Legend:
    """The stronger the colour, the higher the power."""
    share, count = visits.power_share[..., None], len(visits.is_present)
    strength = np.where(np.abs(share) > LEAST_POWER_SHARE, 0.3 + 0.7 * np.abs(share), 0)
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
    if share.min() < -LEAST_POWER_SHARE:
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


def zone_panels(network: Network) -> list[Panel]:
    """Each zone's temperature in its comfort band."""
    zones = zones_of(network)[:MAX_ZONES]
    return [
        Panel(f"{stacked(zone)} (°C)", 1.3, partial(_draw_zone, network, zone)) for zone in zones
    ]


def _draw_zone(
    network: Network, zone: str, axes: Axes, table: pd.DataFrame, time: TimeAxis
) -> Legend:
    if table.empty:
        return {}
    # All three are as at the end of each step.
    inside, low, high = (table[f"{zone}.{n}_c"].to_numpy() for n in ("temperature", "low", "high"))
    missed_k = np.maximum(low - inside, inside - high).clip(min=0)
    missed_k[missed_k < LEAST_DISCOMFORT_K] = 0
    ends = network.step_hours * np.arange(1, len(table) + 1)
    if time.is_averaged:
        legend = _draw_days(axes, time, inside, low, high)
        marked = time.highest_steps(missed_k)
    else:
        warmth = f"{zone}.warmth_k"
        opening = inside[0] - table[warmth].iloc[0] + start_of(network, table).get(warmth, 0.0)
        legend = _draw_steps(axes, time, np.append(opening, inside), low, high)
        marked = np.arange(len(table))
    marked = marked[missed_k[marked] > 0]
    if len(marked):
        nearest = inside.clip(low, high)[marked]
        axes.vlines(ends[marked], inside[marked], nearest, color=PENALTY_COLOUR, lw=0.8)
        (legend["discomfort"],) = axes.plot(
            ends[marked], inside[marked], "o", ms=2.5, color=PENALTY_COLOUR, clip_on=False
        )
    kelvin_hours = missed_k.sum() * network.step_hours
    text = f"{amount(kelvin_hours)} K·h outside the band" if kelvin_hours else "always in the band"
    caption(axes, text, kelvin_hours > 0)
    edges = np.clip([low.max(), high.min()], inside.min() - IN_SIGHT_K, inside.max() + IN_SIGHT_K)
    axes.update_datalim([(0, min(edges) - 0.5), (0, max(edges) + 0.5)])
    axes.use_sticky_edges = False
    axes.autoscale_view()
    return legend


def _draw_days(axes: Axes, time: TimeAxis, inside: Floats, low: Floats, high: Floats) -> Legend:
    """A mean over occupied hours and a night's setback would say nothing about either."""
    width = high - low
    is_strict = width <= time.in_steps(np.mean(time.extremes(width), axis=0)) + LEAST_DISCOMFORT_K
    means = [time.mean(each * is_strict) / time.mean(is_strict) for each in (inside, low, high)]
    coldest, warmest = time.extremes(np.where(is_strict, inside, time.in_steps(means[0])))
    band = _draw_band(axes, time, *means[1:])
    # Whiskers, since a filled range would hide the band.
    middles = (time.hours[:-1] + time.hours[1:]) / 2
    ranges = axes.vlines(middles, coldest, warmest, color="dimgrey", lw=0.7)
    line = axes.stairs(means[0], time.hours, baseline=None, color="black", lw=1.2)
    label = "comfort band" if is_strict.all() else "comfort band,\nat its narrowest"
    return {label: band, "mean in its hours": line, "lowest to highest": ranges}


def _draw_band(axes: Axes, time: TimeAxis, low: Floats, high: Floats) -> StepPatch:
    baseline: Any = low  # Matplotlib takes an array, though its annotation does not say so
    band = StepPatch(high, time.hours, baseline=baseline, color=BAND_COLOUR, lw=0, zorder=0.5)
    axes.add_artist(band)  # which, unlike `stairs`, leaves the scale alone
    return band


def _draw_steps(axes: Axes, time: TimeAxis, inside: Floats, low: Floats, high: Floats) -> Legend:
    """Within a step, the wider of the bands at its two ends applies."""
    low = np.minimum(low, np.append(low[0], low[:-1]))
    high = np.maximum(high, np.append(high[0], high[:-1]))
    band = _draw_band(axes, time, low, high)
    (line,) = axes.plot(time.hours, inside, color="black", lw=1.2)
    return {"comfort band": band, "temperature": line}


def draw_outages(network: Network, column: Iterable[Axes], table: pd.DataFrame) -> Legend:
    """Stripes through all panels at their true hours, also where those show daily means."""
    spans = runs_of(_is_out(network, table)) * network.step_hours
    if not len(spans):
        return {}
    for axes in column:  # the fill lies behind all else, and the edges in front
        for style in ({"zorder": 0.7, "linewidth": 0}, {"zorder": 1.9, "facecolor": "none"}):
            for start, end in spans:
                axes.axvspan(start, end, **STRIPE | style)
    return {"outage": Patch(**STRIPE)}


def _is_out(network: Network, table: pd.DataFrame) -> np.ndarray:
    columns = [f"{supply}.out" for supply in _reporting(network, "out")]
    return np.asarray((table[columns].to_numpy() > 0.5).any(axis=1))


def _reporting(network: Network, *columns: str) -> list[str]:
    """The devices that add all these columns to the table."""
    devices = dict.fromkeys(name.rpartition(".")[0] for name in network.reports)
    return [d for d in devices if all(f"{d}.{column}" in network.reports for column in columns)]


def outage_note(network: Network, table: pd.DataFrame) -> str:
    """A line for the title, if there was an outage."""
    if not (is_out := _is_out(network, table)).any():
        return ""
    unserved = [flow.column for flow in network.flows.values() if flow.role is Role.UNSERVED]
    kwh = table[unserved].to_numpy()[is_out].sum() * network.step_hours
    lost = f"{amount(kwh)} kWh unserved" if kwh > 1e-6 * network.largest_kw else "all load served"
    return f"\n{is_out.sum() * network.step_hours:g} h of outage, {lost}"


def car_parks(network: Network) -> list[str]:
    return _reporting(network, "plugged_in", "missing_kwh")


def zones_of(network: Network) -> list[str]:
    return _reporting(network, "temperature_c", "low_c", "high_c")
