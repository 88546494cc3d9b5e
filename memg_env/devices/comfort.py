"""A zone's comfort band, and how early a thermostat must start to meet it."""

from typing import NamedTuple

import numpy as np

from memg_env.model.sources import Series, Sources
from memg_env.parameters.lookup_tables import TimeOfUse
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

MOST_C = 150.0  # either way; a temperature in kelvins is beyond it

Temperature = float | str | TimeOfUse


class Band(NamedTuple):
    """For each row of the table, where the temperature should be when its step ends."""

    low: Series
    high: Series


def read_temperature(
    sources: Sources, field: str, value: Temperature, is_band_edge: bool = False
) -> Series:
    series = sources.read(value, published_by_default=is_band_edge)
    if (is_wrong := np.abs(series.values) > MOST_C).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"{field}: {series.values[row]:g}{_when(sources, row, value)} is no temperature in °C, "
            f"which lies from {-MOST_C:g} to {MOST_C:g}"
        )
    return series


def read_band(sources: Sources, low_c: Temperature, high_c: Temperature) -> Band:
    """The end of a step is also the start of the next, so the bands of both apply to it."""
    low = read_temperature(sources, "low_c", low_c, is_band_edge=True)
    high = read_temperature(sources, "high_c", high_c, is_band_edge=True)
    if (is_wrong := low.values > high.values).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"low_c ({low.values[row]:g}) is above high_c ({high.values[row]:g})"
            + _when(sources, row, low_c, high_c)
        )
    if not (low.published and high.published):  # the next step's is not known yet
        return Band(low, high)
    lowest, highest = (
        _later(sources, edge.values, 1).clip(low.values, high.values) for edge in (low, high)
    )
    return Band(Series(lowest, True), Series(highest, True))


def early_start(sources: Sources, low: Floats, settled: Floats, decay: float) -> Floats:
    """For each row, the lowest temperature from which each rise of `low` within a day is met.

    From there the temperature heads for that row's `settled`, by the share `decay` of its time
    constant in each step. So it counts on the present weather, and knows no later one.
    """
    needed = low
    for steps in range(1, sources.day_rows.shape[1]):
        then = _later(sources, low, steps)
        now = settled + (then - settled) * np.exp(min(steps * decay, 50))
        needed = np.where(then > low, np.maximum(needed, np.minimum(now, then)), needed)
    return needed


def _later(sources: Sources, values: Floats, steps: int) -> Floats:
    """Each row's value so many steps on; or its own, where the table has no such row."""
    clock = sources.steady_clock.to_numpy()
    step = np.timedelta64(sources.step_minutes, "m")
    rows = np.minimum(np.arange(len(values)) + steps, len(values) - 1)
    return np.where(clock[rows] - clock == steps * step, values[rows], values)


def _when(sources: Sources, row: int, *fields: Temperature) -> str:
    if all(isinstance(field, float) for field in fields):
        return ""
    place = f" ({sources.table.locate(row)})" if any(isinstance(f, str) for f in fields) else ""
    return f" on {sources.wall_clock[row]:%a %Y-%m-%d at %H:%M}{place}"
