"""A panel for each thermal zone: its temperature in its comfort band."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import StepPatch

from memg_env.model.ledger import start_of
from memg_env.model.network import Network
from memg_env.plot.panel import PENALTY_COLOUR, Legend, Panel, amount, caption, reporting, stacked
from memg_env.plot.time_axis import TimeAxis
from memg_env.utils.array_types import Floats

MAX_ZONES = 4
BAND_COLOUR = "#d5ebd0"
NOTICED_K = 1e-3
IN_SIGHT_K = 4.0  # a band's edge that the temperature never comes this near may be cut off


def zones_of(network: Network) -> list[str]:
    return reporting(network, "temperature_c", "low_c", "high_c")


def zone_panels(network: Network) -> list[Panel]:
    zones = zones_of(network)[:MAX_ZONES]
    return [Panel(f"{stacked(zone)} (°C)", 1.3, partial(_draw, network, zone)) for zone in zones]


def _draw(network: Network, zone: str, axes: Axes, table: pd.DataFrame, time: TimeAxis) -> Legend:
    if table.empty:
        return {}
    # All three are as at the end of each step.
    inside, low, high = (table[f"{zone}.{n}_c"].to_numpy() for n in ("temperature", "low", "high"))
    missed_k = np.maximum(low - inside, inside - high).clip(min=0)
    missed_k[missed_k < NOTICED_K] = 0
    ends = network.step_hours * np.arange(1, len(table) + 1)
    if time.is_averaged:
        legend = _draw_days(axes, time, inside, low, high)
        marked = time.highest_steps(missed_k)
    else:
        warmth = f"{zone}.warmth_k"
        opening = inside[0] - table[warmth].iloc[0] + start_of(network, table).get(warmth, 0.0)
        legend = _draw_steps(axes, time, np.append(opening, inside), low, high)
        marked = np.arange(len(table))
    if len(marked := marked[missed_k[marked] > 0]):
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


def _draw_steps(axes: Axes, time: TimeAxis, inside: Floats, low: Floats, high: Floats) -> Legend:
    """Within a step, the wider of the bands at its two ends applies."""
    low = np.minimum(low, np.append(low[0], low[:-1]))
    high = np.maximum(high, np.append(high[0], high[:-1]))
    band = _draw_band(axes, time, low, high)
    (line,) = axes.plot(time.hours, inside, color="black", lw=1.2)
    return {"comfort band": band, "temperature": line}


def _draw_days(axes: Axes, time: TimeAxis, inside: Floats, low: Floats, high: Floats) -> Legend:
    """A mean over occupied hours and a night's setback would say nothing about either."""
    width = high - low
    is_strict = width <= time.in_steps(np.mean(time.extremes(width), axis=0)) + NOTICED_K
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
