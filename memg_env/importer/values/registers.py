"""A meter's cumulative readings: recognising them, and the consumption between them."""

import re

import numpy as np
from numpy.typing import NDArray

from memg_env.data.clock import DAY_S, Seconds, as_times
from memg_env.data.units import VOLUME
from memg_env.importer.sheet import flag_for, rises_and_falls
from memg_env.importer.values.column import Column
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

NAMED = re.compile(r"[ck]umul|register|z(ä|ae)hlerstand|meterstand|counter|lifetime|index", re.I)


def refuse_register(column: Column) -> None:
    """Stop where the values can hardly be anything but readings."""
    is_energy = column.is_amount.all() and column.becomes in ("kW", VOLUME)
    if not is_energy and (column.unit or column.quantity not in (None, "power")):
        return
    known = ~np.isnan(column.values)
    values, times = column.values[known], column.timeline.steady[known]
    yes, no = (flag_for(column.series, "--cumulative", answer) for answer in ("yes", "no"))
    if is_register(values, times, column.name):
        raise InputError(
            f"{column.timeline.sheet.source}: {column.name!r} looks like a meter's cumulative "
            f"readings, since it {describe_trend(values)}; pass {yes} "
            f"for the consumption between them, or {no} to keep the values"
        )


def is_register(values: Floats, times: Seconds, name: str) -> bool:
    changes = np.diff(values)
    rises, falls = changes[changes > 0], changes < 0
    if not len(rises) or values.min() < 0:
        return False
    resets = falls & (values[1:] < values[:-1] / 2)
    level = np.median(values) / np.median(rises)
    mostly_rises = falls.sum() <= len(rises) / (3 if resets.sum() >= 0.8 * falls.sum() else 20)
    is_high = level > 100 and (len(rises) >= 3 or level > 1000 or NAMED.search(name))
    is_long = len(rises) >= 5 and times[-1] - times[0] >= 20 * 3600
    is_ramp = changes.all() and np.ptp(rises) <= 1e-6 * rises.max()  # as in a made-up profile
    # A net meter runs both ways, but by very little of its reading.
    is_net = np.abs(changes).max() < values.min() / 200
    is_rising = mostly_rises and (is_high or (is_long and not is_ramp))
    return bool(is_rising or (is_net and len(changes) >= 8))


def running_total(column: Column) -> tuple[Seconds, Floats]:
    """The times of the sound readings, and what was used from the first up to each."""
    sheet, name = column.timeline.sheet, column.name
    rows = np.flatnonzero(~np.isnan(column.values))
    is_sound = _without_dropouts(column.values[rows])
    if dropped := int((~is_sound).sum()):
        sheet.warn(f"{name!r} drops and comes back; left out {dropped:,} such reading(s)")
    rows = rows[is_sound]
    if len(rows) < 2:
        raise InputError(f"{sheet.source}: {name!r} has one reading, and consumption takes two")
    if outer := len(column.values) - 1 - np.ptp(rows):
        sheet.note(f"{name!r} has no reading in {outer:,} row(s) at its start or end")
    readings, times = column.values[rows], column.timeline.steady[rows]
    used, spans = np.diff(readings), np.diff(times)
    rising = np.sort((used / spans)[used > 0])
    most = spans * (rising[int(0.99 * (len(rising) - 1))] if len(rising) else np.inf)
    is_net = (used < 0).sum() > len(rising) / 3
    is_reset = (used < 0) & ((-used > 20 * most) | (~is_net & (readings[1:] < readings[:-1] / 2)))
    full = _full_scale(readings[:-1], column.unit.scale if column.unit else 1)
    over = full - readings[:-1] + readings[1:]
    is_rollover = is_reset & (over <= 2 * most) & (full > 200 * most)
    is_swap = (is_reset & (readings[1:] > 2 * most)) | _is_leap(times, used, most)
    used = np.select([is_rollover, is_reset], [over, readings[1:]], used)
    if is_swap.any() and not is_swap.all():
        around = np.interp(times[1:], times[1:][~is_swap], (used / spans)[~is_swap])
        used = np.where(is_swap & ~is_rollover, around * spans, used)
    for where, event, treatment in (
        (is_rollover, "rolls over", "the count goes on from there"),
        (is_reset & ~is_swap & ~is_rollover, "is reset", "use since the last reading is lost"),
        (is_swap & ~is_rollover, "jumps, as at a reset or a new meter,", "that use is estimated"),
        (used < 0, "runs backwards", "that is kept as negative consumption"),
    ):
        if where.any():
            first = as_times(column.timeline.wall[rows[[where.argmax() + 1]]])[0]
            sheet.warn(f"{name!r} {event} {where.sum():,} time(s), first at {first}; {treatment}")
    return times, np.append(0, np.cumsum(used))


def _without_dropouts(readings: Floats) -> NDArray[np.bool_]:
    """A logger that loses its meter writes zeros, and then goes on where the meter is."""
    changes, is_sound = np.diff(readings), np.ones(len(readings), bool)
    moves = np.flatnonzero(changes)
    if not (changes > 0).any():
        return is_sound
    typical = np.median(changes[changes > 0])
    down, up = moves[:-1], moves[1:]
    is_dip = (-changes[down] > 50 * typical) & (readings[up + 1] >= readings[down])
    for first, last in zip(down[is_dip] + 1, up[is_dip], strict=True):
        is_sound[first : last + 1] = False
    return is_sound


def _full_scale(readings: Floats, kwh_per_count: float) -> Floats:
    """The next power of ten, in the meter's own unit."""
    digits = np.floor(np.log10(np.maximum(readings / kwh_per_count, 1))) + 1
    return np.asarray(kwh_per_count * 10**digits)


def _is_leap(times: Seconds, used: Floats, most: Floats) -> NDArray[np.bool_]:
    """A lone rise far beyond all others, even if the register stood still and now catches up."""
    moved, is_leap = np.flatnonzero(used), np.zeros(len(used), bool)
    waited = np.diff(times[moved + 1], prepend=times[0]) / np.diff(times)[moved]
    is_leap[moved] = used[moved] > 100 * most[moved] * waited
    is_lone = used > 100 * np.maximum(np.append(used[1:], 0), np.append(0, used[:-1]))
    in_a_week = used[~is_leap].clip(0).sum() * 7 * DAY_S / (times[-1] - times[0])
    return np.asarray(is_leap & is_lone & (used > in_a_week))


def describe_trend(values: Floats) -> str:
    rises, falls = rises_and_falls(values)
    return f"rises {rises:,} times and falls {falls:,} times"
