"""The cheapest way to fill and drain one stock, given what each amount costs in each step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.array_types import Floats
from memg_env.kernel.jit import entry, inline

PRICE_DIGITS = 5  # of a typical price: beyond them, prices count as equal


class Tiers(NamedTuple):
    """In each step, a stock drains as far as it can, and then takes tiers that each add to it."""

    drained: Floats  # [step]: its change with no tier taken
    added: Floats  # [step, tier]
    prices: Floats  # [step, tier], for each unit added; they rise from tier to tier
    urgency: Floats  # [step, tier]: likewise; among equal prices, the lowest goes first


def cheapest_changes(
    tiers: Tiers, level: float, lowest: Floats, highest: Floats, end_price: float
) -> Floats:
    """[step]: the changes that keep each step's level within its limits at least cost.

    Whatever is left above the last `lowest` is worth `end_price`. It uses up the `tiers`, and
    ignores those beyond the limits' steps.
    """
    drained, added, prices, urgency = tiers
    changes, offers = drained[: len(lowest)], np.empty(added.size, np.int64)
    flat = added.ravel(), prices.ravel(), urgency.ravel(), added.shape[1]
    _take_cheapest(changes, *flat, offers, float(level), lowest, highest, float(end_price))
    return changes


@entry
def _take_cheapest(
    changes: Floats,
    amounts: Floats,
    prices: Floats,
    urgency: Floats,
    count: int,
    offers: NDArray[np.int64],
    level: float,
    lowest: Floats,
    highest: Floats,
    end_price: float,
) -> None:
    """`offers[first:end]` are the tiers so far that are still open, from the cheapest up.

    Each step adds `count` tiers. If it would end too low it takes the cheapest, and if it could
    end too high it closes the dearest.
    """
    first, end, offered = 0, 0, 0.0
    for step in range(len(changes)):
        level += changes[step]
        new = 0
        for tier in range(step * count, (step + 1) * count):
            new, offered = new + (amounts[tier] > 0.0), offered + amounts[tier]
        place, end = end - 1, end + new
        for tier in range((step + 1) * count - 1, step * count - 1, -1):  # merge, from the dearest
            if amounts[tier] > 0.0:
                while place >= first and _is_dearer(offers[place], tier, prices, urgency):
                    offers[place + new], place = offers[place], place - 1
                offers[place + new], new = tier, new - 1
        missing = min(lowest[step], highest[step]) - level
        while missing > 0.0 and first < end:
            tier = offers[first]
            taken = min(amounts[tier], missing)
            changes[tier // count] += taken
            amounts[tier] -= taken
            level, offered, missing = level + taken, offered - taken, missing - taken
            first += amounts[tier] == 0.0
        excess = level + offered - highest[step]
        while excess > 0.0 and first < end:
            tier = offers[end - 1]
            closed = min(amounts[tier], excess)
            amounts[tier] -= closed
            offered, excess = offered - closed, excess - closed
            end -= amounts[tier] == 0.0
    for place in range(first, end):
        tier = offers[place]
        if prices[tier] <= end_price:
            changes[tier // count] += amounts[tier]


@inline
def _is_dearer(tier: int, other: int, prices: Floats, urgency: Floats) -> bool:
    if prices[tier] == prices[other]:
        return bool(urgency[tier] > urgency[other])
    return bool(prices[tier] > prices[other])
