"""The cheapest way to fill and drain one stock, given what each amount costs in each step."""

from typing import NamedTuple

import numpy as np

from memg_env.array_types import Floats


class Tiers(NamedTuple):
    """In each step, a stock drains as far as it can, and then takes tiers that each add to it."""

    drained: Floats  # [step]: its change with no tier taken
    added: Floats  # [tier, step]
    prices: Floats  # [tier, step], for each unit added; they rise from tier to tier
    urgency: Floats  # [tier, step]: among equal prices, the lowest is taken first


def cheapest_changes(
    tiers: Tiers, level: float, lowest: Floats, highest: Floats, end_price: float
) -> Floats:
    """[step]: the changes that keep each step's level within its limits at least cost.

    Whatever is left above the last `lowest` is worth `end_price`. Going backwards, it finds the
    level at which a unit is worth each tier's price; going forwards, the price for the real level.
    """
    steps = len(tiers.drained)
    # The last entry stands for what is left: once prices pass its value, none is.
    prices, urgency = np.append(tiers.prices, end_price), np.append(tiers.urgency, np.inf)
    order = np.lexsort([urgency, prices])
    order = order[np.append(tiers.added, 1.0)[order] != 0]
    step_of = np.append(np.tile(np.arange(steps), len(tiers.added)), steps)[order]
    taken = np.zeros((steps + 1, len(order) + 1))
    taken[step_of, np.arange(1, len(order) + 1)] = np.append(tiers.added, 1.0)[order]
    taken = taken.cumsum(axis=1)  # [step, how many of the cheapest tiers]
    changes = tiers.drained[:, None] + taken[:-1]
    closing, openings = np.where(taken[-1] > 0, lowest[-1], highest[-1]), np.empty_like(changes)
    for step in reversed(range(steps)):
        openings[step] = closing - changes[step]
        closing = np.minimum(np.maximum(openings[step], lowest[step - 1]), highest[step - 1])
    chosen, falling = np.empty(steps), -openings
    for step in range(steps):
        chosen[step] = np.interp(-level, falling[step], changes[step])
        level += chosen[step]
    return chosen
