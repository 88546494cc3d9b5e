"""What becomes of charges by the period when a year is solved episode by episode.

This is the only file of the sizing study that names devices.
"""

import numpy as np
from numpy.typing import NDArray

from memg_env import DemandCharge, EnergyCharge, InputError, Plant
from memg_env.model.periods import Period, Times, bounds_of, row_shares
from memg_env.utils.array_types import Floats
from memg_experiments.studies.shared_peaks import SharedPeak

Indices = NDArray[np.intp]


def shared_peaks(
    plant: Plant, wall_clock: Times, day_numbers: Indices, stands_for: Indices, repeats: float
) -> list[SharedPeak]:
    """The demand charges whose billing periods span several episodes.

    Each period is billed for the part that is present, `repeats` times. A charge is refused if its
    episodes share more than one peak, as under tiers or a ratchet.
    """
    peaks, is_alone = [], len(wall_clock) == 1
    for name, charge in plant.all_devices.items():
        if isinstance(charge, EnergyCharge) and not charge.is_linear:
            if _is_split(charge.period, wall_clock):
                raise _refusal(name, "tiers" if charge.tiers else "surplus_price", plant)
        elif isinstance(charge, DemandCharge):
            if charge.period:
                is_split = _is_split(charge.period, wall_clock)
            else:
                is_split = charge.billing_days > plant.episode_days
            if not is_alone and (field := _joining_field(charge, is_split, wall_clock)):
                raise _refusal(name, field, plant)
            if is_split and not (charge.tiers or charge.ratchet_share):
                periods, shares = _periods(charge, wall_clock, day_numbers, plant.step_minutes)
                peaks.append(SharedPeak(name, charge.price * repeats * shares, periods, stands_for))
    return peaks


def _is_split(period: Period, wall_clock: Times) -> bool:
    starts, _ = bounds_of(period, wall_clock)
    return bool((starts[1:, 0] == starts[:-1, -1]).any())


def _joining_field(charge: DemandCharge, is_split: bool, wall_clock: Times) -> str | None:
    if charge.ratchet_share:
        return "ratchet_share"
    minutes = wall_clock[0, :2].astype("datetime64[m]").astype(int)
    window = charge.window_minutes
    if minutes[0] // window == (2 * minutes[0] - minutes[1]) // window:  # as the step before
        return "window_minutes"
    return "tiers" if charge.tiers and is_split else None


def _refusal(name: str, field: str, plant: Plant) -> InputError:
    return InputError(
        f"devices.{name}: with `{field}`, its bill joins several episodes, which sizing solves one "
        f"by one. Size the plant as one episode without gaps (episode_days = "
        f"{min(len(plant.days), 366)}), or drop `{field}` and set the price that you expect to pay "
        "at the margin"
    )


def _periods(
    charge: DemandCharge, wall_clock: Times, day_numbers: Indices, step_minutes: int
) -> tuple[Indices, Floats]:
    """Each block's period, [episode, block], and the share of each period that is present."""
    if charge.period is None:  # they count from day 0
        numbers = day_numbers // charge.billing_days
        _, periods, days = np.unique(numbers, return_inverse=True, return_counts=True)
        return periods.reshape(numbers.shape), days / charge.billing_days
    periods = np.unique(bounds_of(charge.period, wall_clock)[0], return_inverse=True)[1]
    minutes = 24 * 60 * day_numbers[..., None] + np.arange(0, 24 * 60, step_minutes)
    steady_clock = minutes.ravel().astype("datetime64[m]")
    passing = row_shares(charge.period, wall_clock.ravel(), steady_clock, step_minutes)
    shares, by_day = np.bincount(periods.ravel(), passing), periods.reshape(minutes.shape)
    is_whole = (by_day == by_day[..., :1]).all()
    return by_day[..., 0] if is_whole else periods.reshape(wall_clock.shape), shares.astype(float)
