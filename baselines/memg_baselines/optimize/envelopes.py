"""All the p-efficient points of some days, as the feasible set of a MILP.

Days are [day, coordinate], and signed so that a point covers the days at or above it.
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from memg_env.array_types import Floats


def efficient_above(days: Floats, point: Floats, needed: int) -> Floats:
    """A p-efficient point at or above `point`, which must cover `needed` days."""
    point, covered = point.copy(), days[(days >= point).all(axis=1)]
    for j in range(len(point)):
        point[j] = np.sort(covered[:, j])[-needed]
        covered = covered[covered[:, j] >= point[j]]
    return point


def greedy_point(days: Floats, needed: int, weights: Floats) -> Floats:
    """A p-efficient point, by dropping in turn the day that holds the weighted sum down most."""
    kept = days
    while len(kept) > needed:
        lowest, second = np.partition(kept, 1, axis=0)[:2]
        gains = np.bincount(kept.argmin(axis=0), (second - lowest) * weights)
        kept = np.delete(kept, gains.argmax(), axis=0)
    return efficient_above(days, kept.min(axis=0), needed)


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
        block.covering.add(block.point[j] == height)
    for day, rungs_above in enumerate(passed_by):
        block.efficient.add(block.dropped[day] <= sum(rungs_above))
    return [block.point[j] if j in ladders else float(top) for j, top in enumerate(highest)]
