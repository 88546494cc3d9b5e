"""Whether a series moves as a measurement does."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from memg_env.importer.judge.subject import Subject
from memg_env.importer.time.clock import DAY_S

SPIKE_FACTORS = {"air": 4.0, "temperature": 4.0, "irradiance": 3.0, "price": 300.0}
SPIKE_FACTOR = 30.0
FROZEN_DAYS = 3


def only_rises(subject: Subject) -> Iterator[str]:
    values, is_energy = subject.values[~subject.is_filled], subject.role in ("load", "pv")
    if subject.may_rise or not is_energy or len(values) * subject.step_s < DAY_S:
        return
    rises, falls = ((np.diff(values) * sign > 0).sum() for sign in (1, -1))
    is_ramp = np.allclose(np.diff(values, 2), 0)  # as in a made-up profile
    if rises >= 12 and falls <= rises / 40 and not is_ramp:
        yield (
            f"it rises {rises:,} times and falls {falls:,} times, from {values[0]:,.6g} to "
            f"{values[-1]:,.6g}. If these are a meter's readings, "
            + subject.flag("--cumulative", "yes")
        )


def spikes(subject: Subject) -> Iterator[str]:
    """A few values that lie far beyond all the others."""
    values = subject.values
    if len(values) < 20:
        return
    middle = np.median(values)
    distance = np.abs(values - middle)
    few = max(len(values) // 100, 3, min(3600 // subject.step_s, len(values) // 8))
    farthest = np.sort(np.partition(distance, -few - 1)[-few - 1 :])[::-1]
    # Against the level too: a nearly constant series has no spike in a small step.
    others = np.maximum(farthest[1:], 0 if subject.role == "air" else abs(middle))
    factor = SPIKE_FACTORS.get(subject.role, SPIKE_FACTOR)
    is_apart = (farthest[:-1] > factor * others) & (farthest[1:] > 0)
    if subject.role == "air":
        is_apart &= farthest[:-1] > 30
    if not is_apart.any():
        return
    is_spike = distance >= farthest[np.flatnonzero(is_apart)[-1]]
    worst, rest, more = int(distance.argmax()), values[~is_spike], int(is_spike.sum()) - 1
    yield (
        f"it is {values[worst]:,.6g} at {subject.when(worst)}"
        + f", and far out {more:,} more times" * bool(more)
        + f", but otherwise from {rest.min():,.4g} to {rest.max():,.4g}. If that is a fault or a "
        f"code, {subject.blank(worst)}"
    )


def frozen(subject: Subject) -> Iterator[str]:
    """The same value for days, in a series that otherwise changes all day."""
    values = np.where(subject.is_filled, np.nan, subject.values)
    if subject.role in ("other", "price"):  # a price may rest at its cap for weeks
        return
    starts = np.flatnonzero(np.diff(values, prepend=np.nan) != 0)
    lengths = np.diff(starts, append=len(values))
    is_long = lengths * subject.step_s >= max(FROZEN_DAYS * DAY_S, 12 * subject.step_s)
    moves = (~is_long).sum() > 8 * lengths[~is_long].sum() * subject.step_s / DAY_S  # no tariff
    if subject.role in ("load", "pv", "irradiance"):  # on standby, or in the polar night
        is_long &= values[starts] > subject.values.mean() / 4
    if not moves or not is_long.any() or (~is_long).sum() < 12:
        return
    longest = int((lengths * is_long).argmax())
    first, last, more = starts[longest], starts[longest] + lengths[longest] - 1, is_long.sum() - 1
    yield (
        f"it stays at {values[first]:,.6g} for {lengths[longest] * subject.step_s / DAY_S:,.1f} "
        f"days from {subject.when(first)}"
        + f", and stands still {more:,} more times" * bool(more)
        + f". If the meter was stuck, {subject.leave_out(first, last)}"
    )


def jumps(subject: Subject) -> Iterator[str]:
    """Days of two sizes with none between, as when one file is in Wh and the next in kWh."""
    if subject.role in ("air", "temperature"):
        return
    sizes = pd.Series(np.abs(subject.values)).where(subject.values != 0)
    days = sizes.groupby(subject.wall // DAY_S).median().dropna()
    levels = np.sort(days.to_numpy())
    if len(levels) < 2:
        return
    widest = int((levels[1:] / levels[:-1]).argmax())
    small, large = np.median(levels[: widest + 1]), np.median(levels[widest + 1 :])
    changes = np.flatnonzero(np.diff(days.to_numpy() > levels[widest]))
    if levels[widest + 1] < 20 * levels[widest] or large < 300 * small:
        return
    # One odd day is a shutdown or a spike, and many changes are a timetable.
    least_days = min(widest + 1, len(levels) - widest - 1)
    if least_days < min(7, len(levels) // 4) or len(changes) > max(2, len(levels) // 60):
        return
    starts_large = bool(days.iloc[0] > levels[widest])
    is_as_before = (sizes.ffill().bfill().to_numpy() > np.sqrt(small * large)) == starts_large
    near = np.flatnonzero(np.isin(subject.wall // DAY_S, days.index[changes[0] : changes[0] + 2]))
    first = int(near[np.cumsum(np.where(is_as_before[near[:-1]], 1, -1)).argmax() + 1])
    before, after = (large, small) if starts_large else (small, large)
    yield (
        f"its usual size jumps from {before:,.4g} to {after:,.4g} at {subject.when(first)}. "
        "If the unit changes there, name each file's unit in its header, or "
        + subject.flag("--until", subject.when(first), for_all=True)
    )
