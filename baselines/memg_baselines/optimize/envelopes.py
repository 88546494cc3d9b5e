"""All the p-efficient points of some days, as the feasible set of a MILP.

Days are [day, coordinate], and signed so that a point covers the days at or above it.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray

from memg_env.utils.array_types import Floats

SEEDS = 16  # about this many days start a greedy search


def efficient_above(days: Floats, point: Floats, needed: int) -> Floats:
    """A p-efficient point at or above `point`, which must cover `needed` days."""
    point, covered = point.copy(), days[(days >= point).all(axis=1)]
    for j in range(len(point)):
        point[j] = np.sort(covered[:, j])[-needed]
        covered = covered[covered[:, j] >= point[j]]
    return point


def greedy_point(days: Floats, needed: int, weights: Floats) -> Floats:
    """A p-efficient point with a high weighted sum; not always the highest."""
    weighted = days * weights
    seeds = np.argsort(-weighted.sum(axis=1), kind="stable")[:needed][:: max(needed // SEEDS, 1)]

    def height(kept: list[int]) -> float:
        return float(weighted[kept].min(axis=0).sum())

    grown = sorted((_grown(weighted, seed, needed) for seed in seeds.tolist()), key=height)
    kept = max((_swapped(weighted, each) for each in grown[-3:]), key=height)
    return efficient_above(days, days[kept].min(axis=0), needed)


def _grown(days: Floats, seed: int, needed: int) -> list[int]:
    """From one day, by adding in turn the day that lowers the envelope least."""
    kept, envelopes = [seed], days
    while len(kept) < needed:
        envelopes = np.minimum(envelopes, days[kept[-1]])
        sums = envelopes.sum(axis=1)
        sums[kept] = -np.inf
        kept.append(int(sums.argmax()))
    return kept


def _swapped(days: Floats, kept: list[int]) -> list[int]:
    """Exchange a kept day for another, for as long as that raises the envelope."""
    for _ in range(len(days) if len(kept) > 1 else 0):
        lowest, second = np.partition(days[kept], 1, axis=0)[:2]
        without = np.where(days[kept] == lowest, second, lowest)
        sums = np.array([np.minimum(days, envelope).sum(axis=1) for envelope in without])
        sums[:, kept] = -np.inf
        if sums.max() <= lowest.sum():
            break
        place, day = divmod(int(sums.argmax()), len(days))
        kept = [*kept[:place], day, *kept[place + 1 :]]
    return kept


def is_covered(days: Floats, point: Floats) -> NDArray[np.bool_]:
    return np.all(days >= point, axis=1)


def add_envelopes(block: Any, days: Floats, needed: int) -> list[Any]:
    """Each coordinate of a point that covers `needed` days, and would not if any were raised.

    A coordinate is a number, or a variable that climbs the days' sorted values one rung at a time.
    `block.dropped` is 1 for exactly the days that the point does not cover.
    """
    count = len(days)
    highest = np.sort(days, axis=0)[-needed]
    ladders = {j: np.unique(days[days[:, j] <= top, j]) for j, top in enumerate(highest)}
    ladders = {j: rungs for j, rungs in ladders.items() if len(rungs) > 1}
    block.dropped = pyo.Var(range(count), within=pyo.Binary)
    block.point = pyo.Var(list(ladders), bounds=lambda _, j: tuple(ladders[j][[0, -1]].tolist()))
    block.height = pyo.Constraint(list(ladders))  # its dual is the coordinate's marginal cost
    block.climbed = pyo.VarList(bounds=(0, 1))
    block.covering = pyo.ConstraintList()  # the point covers enough days
    block.efficient = pyo.ConstraintList()  # and is as high as that allows

    # Days beyond the needed ones stay covered only if, in every coordinate, more than as many tie
    # on the point's rung. Without such ties there are none.
    ties = (np.unique(days[days[:, j] <= highest[j], j], return_counts=True)[1] for j in ladders)
    most_spare = min([count - needed, *(int(each.max()) - 1 for each in ties)])
    block.spare = pyo.Var(bounds=(0, most_spare))
    block.covering.add(sum(block.dropped.values()) + block.spare == count - needed)

    passed_by: list[list[Any]] = [[] for _ in range(count)]
    for j, rungs in ladders.items():
        reached, height = 1, float(rungs[0])
        for value, rise in zip(rungs, np.diff(rungs).tolist(), strict=False):
            on_rung, climbed = np.flatnonzero(days[:, j] == value).tolist(), block.climbed.add()
            block.covering.add(climbed <= reached)
            for day in on_rung:
                block.covering.add(climbed <= block.dropped[day])
                passed_by[day].append(climbed)
            stays, kept = reached - climbed, sum(1 - block.dropped[day] for day in on_rung)
            block.efficient.add(kept >= stays)
            if most_spare:
                block.efficient.add(kept >= stays + block.spare - most_spare * (1 - stays))
            reached, height = climbed, height + rise * climbed
        block.height[j] = block.point[j] == height
    for day, rungs_above in enumerate(passed_by):
        block.efficient.add(block.dropped[day] <= sum(rungs_above))
    return [block.point[j] if j in ladders else float(top) for j, top in enumerate(highest)]
