"""The cheapest way to fill and drain one stock, given what each amount costs in each step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.jit import entry, inline
from memg_env.utils.array_types import Floats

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

    Whatever is left above the last `lowest` is worth `end_price`.
    """
    own = Tiers(*(np.array(each, float, order="C") for each in tiers))
    offers = np.empty(own.added.size, np.int64)
    _take_cheapest(own, offers, float(level), lowest, highest, float(end_price))
    return own.drained


@entry
def _take_cheapest(
    tiers: Tiers,
    offers: NDArray[np.int64],
    level: float,
    lowest: Floats,
    highest: Floats,
    end_price: float,
) -> None:
    take_cheapest(tiers, offers, level, lowest, highest, end_price)


@inline
def take_cheapest(
    tiers: Tiers,
    offers: NDArray[np.int64],
    level: float,
    lowest: Floats,
    highest: Floats,
    end_price: float,
) -> None:
    """`cheapest_changes` in place: it moves what it takes from `added` to `drained`.

    `offers[first:end]` are the tiers so far that are still open, from the cheapest up. A step that
    would end too low takes the cheapest, and one that could end too high closes the dearest.
    """
    changes, amounts, count = tiers.drained, tiers.added.flat, tiers.added.shape[1]
    first, end, offered = 0, 0, 0.0
    for step in range(len(lowest)):
        level += changes[step]
        new = 0
        for tier in range(step * count, (step + 1) * count):
            new, offered = new + bool(amounts[tier] > 0.0), offered + amounts[tier]
        place, end = end - 1, end + new
        for tier in range((step + 1) * count - 1, step * count - 1, -1):  # merge, from the dearest
            if amounts[tier] > 0.0:
                while place >= first and _is_dearer(tiers, offers[place], tier):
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
        if tiers.prices.flat[tier] <= end_price:
            changes[tier // count] += amounts[tier]


@inline
def _is_dearer(tiers: Tiers, tier: int, other: int) -> bool:
    prices, urgency = tiers.prices.flat, tiers.urgency.flat
    if prices[tier] == prices[other]:
        return bool(urgency[tier] > urgency[other])
    return bool(prices[tier] > prices[other])
