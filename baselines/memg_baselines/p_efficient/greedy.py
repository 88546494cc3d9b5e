"""Good p-efficient points without a solver: greedy construction, then local search by swaps.

Days are [day, coordinate] and equally likely. A point covers the days at or above it, and must
cover `needed` of them. The envelope of some days is their minimum in each coordinate.
"""

import numpy as np

from memg_baselines.milp.problem import Mask
from memg_env.utils.array_types import Floats

STARTS = 16  # about this many days each start a greedy construction
IMPROVED = 3  # the best of those go on to the local search


def is_covered(days: Floats, point: Floats) -> Mask:
    return np.all(days >= point, axis=1)


def raised_to_efficiency(days: Floats, point: Floats, needed: int) -> Floats:
    """A p-efficient point at or above `point`: each coordinate in turn rises as far as it can."""
    point = point.copy()
    covered = days[is_covered(days, point)]
    for j in range(len(point)):
        point[j] = np.sort(covered[:, j])[-needed]
        covered = covered[covered[:, j] >= point[j]]
    return point


def greedy_point(days: Floats, needed: int, weights: Floats) -> Floats:
    """A p-efficient point with a high weighted sum; not always the highest."""
    weighted = days * weights
    highest_days = np.argsort(-weighted.sum(axis=1), kind="stable")[:needed]
    starts = highest_days[:: max(needed // STARTS, 1)].tolist()

    def envelope_sum(kept: list[int]) -> float:
        return float(weighted[kept].min(axis=0).sum())

    built = sorted((_construct(weighted, start, needed) for start in starts), key=envelope_sum)
    kept = max((_improve(weighted, each) for each in built[-IMPROVED:]), key=envelope_sum)
    return raised_to_efficiency(days, days[kept].min(axis=0), needed)


def _construct(days: Floats, start: int, needed: int) -> list[int]:
    """From one day, keep adding the day that lowers the envelope least."""
    kept = [start]
    envelopes = days  # of the kept days and each further one
    while len(kept) < needed:
        envelopes = np.minimum(envelopes, days[kept[-1]])
        sums = envelopes.sum(axis=1)
        sums[kept] = -np.inf
        kept.append(int(sums.argmax()))
    return kept


def _improve(days: Floats, kept: list[int]) -> list[int]:
    """Make the best swap of a kept day for another, for as long as that raises the envelope."""
    if len(kept) == 1:
        return kept
    for _ in range(len(days)):
        lowest, second_lowest = np.partition(days[kept], 1, axis=0)[:2]
        without_each = np.where(days[kept] == lowest, second_lowest, lowest)
        sums = np.array([np.minimum(days, envelope).sum(axis=1) for envelope in without_each])
        sums[:, kept] = -np.inf
        if sums.max() <= lowest.sum():
            break
        place, day = divmod(int(sums.argmax()), len(days))
        kept = [*kept[:place], day, *kept[place + 1 :]]
    return kept
