"""The cheapest way to fill and drain one stock, given what each amount costs in each step.

This is single-item lot sizing with convex piecewise-linear costs and inventory bounds:

    minimise    Σ price[t, k] · x[t, k] − end_price · level[T]
    subject to  level[t] = level[t − 1] + drained[t] + Σ_k x[t, k]
                0 ≤ x[t, k] ≤ added[t, k],  lowest[t] ≤ level[t] ≤ highest[t]

One greedy pass over a merit order of the tiers solves it exactly. A stock that decays fits once its
amounts are scaled to what remains of them in the last step.
"""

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
    tie_break: Floats  # [step, tier]: rises likewise; among equal prices, the lowest goes first


def cheapest_changes(
    tiers: Tiers, level: float, lowest: Floats, highest: Floats, end_price: float
) -> Floats:
    """[step]: the changes that keep each step's level within its limits at least cost.

    Whatever is left above the last `lowest` is worth `end_price`.
    """
    own = Tiers(*(np.array(each, float, order="C") for each in tiers))
    queue = np.empty(own.added.size, np.int64)
    _take_cheapest(own, queue, float(level), lowest, highest, float(end_price))
    return own.drained


@entry
def _take_cheapest(
    tiers: Tiers,
    queue: NDArray[np.int64],
    level: float,
    lowest: Floats,
    highest: Floats,
    end_price: float,
) -> None:
    take_cheapest(tiers, queue, level, lowest, highest, end_price)


@inline
def take_cheapest(
    tiers: Tiers,
    queue: NDArray[np.int64],
    level: float,
    lowest: Floats,
    highest: Floats,
    end_price: float,
) -> None:
    """`cheapest_changes` in place: it moves what it takes from `added` to `drained`.

    `queue[first:end]` is the merit order: the tiers so far that are still open, cheapest first. A
    step that would end too low takes the cheapest. One that could end too high closes the dearest.
    """
    changes, amounts = tiers.drained, tiers.added.flat
    tiers_a_step = tiers.added.shape[1]
    first = end = 0
    offered = 0.0  # by all open tiers
    for step in range(len(lowest)):
        level += changes[step]
        for tier in range(step * tiers_a_step, (step + 1) * tiers_a_step):
            offered += amounts[tier]
        end = _merge_step(tiers, step, queue, first, end)

        missing = min(lowest[step], highest[step]) - level
        while missing > 0.0 and first < end:
            tier = queue[first]
            taken = min(amounts[tier], missing)
            changes[tier // tiers_a_step] += taken
            amounts[tier] -= taken
            level += taken
            offered -= taken
            missing -= taken
            first += amounts[tier] == 0.0

        excess = level + offered - highest[step]
        while excess > 0.0 and first < end:
            tier = queue[end - 1]
            closed = min(amounts[tier], excess)
            amounts[tier] -= closed
            offered -= closed
            excess -= closed
            end -= amounts[tier] == 0.0

    for place in range(first, end):
        tier = queue[place]
        if tiers.prices.flat[tier] <= end_price:
            changes[tier // tiers_a_step] += amounts[tier]


@inline
def _merge_step(tiers: Tiers, step: int, queue: NDArray[np.int64], first: int, end: int) -> int:
    """Merge a step's tiers into `queue[first:end]`, from the back. Returns the queue's new end."""
    amounts, tiers_a_step = tiers.added.flat, tiers.added.shape[1]
    cheapest, dearest = step * tiers_a_step, (step + 1) * tiers_a_step - 1
    to_insert = 0
    for tier in range(cheapest, dearest + 1):
        to_insert += bool(amounts[tier] > 0.0)
    new_end = end + to_insert
    place = end - 1
    for tier in range(dearest, cheapest - 1, -1):
        if amounts[tier] > 0.0:
            while place >= first and _is_dearer(tiers, queue[place], tier):
                queue[place + to_insert] = queue[place]
                place -= 1
            queue[place + to_insert] = tier
            to_insert -= 1
    return new_end


@inline
def _is_dearer(tiers: Tiers, tier: int, other: int) -> bool:
    prices, tie_break = tiers.prices.flat, tiers.tie_break.flat
    if prices[tier] == prices[other]:
        return bool(tie_break[tier] > tie_break[other])
    return bool(prices[tier] > prices[other])
