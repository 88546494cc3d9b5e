"""A joint chance constraint over a finite set of days, as a MILP.

Days are [day, coordinate], and signed so that a point covers the days at or above it. A binary
`dropped[d]` frees the point from covering day d. In each coordinate, let v[0] ≤ v[1] ≤ … be the
days' values, and let `above[k]` say that the point lies above v[k]:

    point = v[0] + Σ (v[k+1] − v[k]) · above[k]
    above[k] ≤ above[k−1]
    above[k] ≤ dropped[d]             for each day d with the value v[k]
    Σ share[d] · dropped[d] ≤ 1 − p

This is the extended formulation of the mixing set (Luedtke, Ahmed and Nemhauser 2010). Its LP
relaxation is far tighter than that of the big-M rows, point ≤ day + M · dropped.
"""

from typing import Any

import numpy as np
import pyomo.core as pyo

from memg_baselines.milp.highs import HighsSolver
from memg_baselines.milp.matrix import Matrix
from memg_baselines.milp.model import Block
from memg_baselines.milp.problem import Mask
from memg_env.utils.array_types import Floats

SHARE_TOLERANCE = 1e-9  # so that 9 days of 10 meet a confidence of 0.9


def share_to_drop(confidence: float) -> float:
    return 1 - confidence + min(SHARE_TOLERANCE, confidence / 2)


def droppable_count(shares: Floats, confidence: float) -> int:
    """How many days may be dropped, if they go in this order. One day always stays."""
    return int((shares[:-1].cumsum() <= share_to_drop(confidence)).sum())


def days_to_drop(days: Floats, shares: Floats, confidence: float) -> Mask:
    """The days to give up for the point with the largest sum. Their `shares` add up to 1."""
    model = pyo.ConcreteModel("p-efficient point")
    model.dropped = pyo.Var(range(len(days)), within=pyo.Binary)
    model.above = pyo.VarList(bounds=(0, 1))
    model.mixing = pyo.ConstraintList()
    total_rise = 0
    for values in (days / (np.ptp(days) or 1.0)).T:
        order = np.argsort(values, kind="stable")
        rises = np.diff(values[order])[: droppable_count(shares[order], confidence)]
        above_previous = 1
        for day, rise in zip(order.tolist(), np.trim_zeros(rises, "b").tolist(), strict=False):
            above = model.above.add()
            model.mixing.add(above <= model.dropped[day])
            model.mixing.add(above <= above_previous)
            total_rise += rise * above
            above_previous = above
    scale = 1e3 * len(days)  # lifts SHARE_TOLERANCE well above the solver's tolerance
    spent = sum(scale * float(shares[day]) * dropped for day, dropped in model.dropped.items())
    model.chance = pyo.Constraint(expr=spent <= scale * share_to_drop(confidence))
    model.objective = pyo.Objective(expr=-total_rise)
    matrix = Matrix(model)
    result = HighsSolver().solve_milp(matrix.problem())
    return result.values[matrix.columns(model.dropped.values())] > 0.5


def add_efficient_points(block: Block, days: Floats, needed: int) -> list[Any]:
    """Make the block's feasible set the p-efficient points that cover `needed` equally likely days.

    Returns each coordinate of the point: a variable, or a number if it is the same in all points.

    A lower point may have a cheaper schedule, as where sun costs money to curtail. So further rows
    exclude each point that could be raised. With `spare` the days covered beyond the needed ones:

        the covered days with the value v[k] outnumber `spare`, if the point stands at v[k]
        dropped[d] ≤ Σ above[k] over the values of day d, so only uncovered days count as dropped
    """
    count = len(days)
    highest = np.sort(days, axis=0)[-needed]
    levels, most_spare = {}, count - needed
    for j, top in enumerate(highest):
        values, ties = np.unique(days[days[:, j] <= top, j], return_counts=True)
        if len(values) > 1:
            levels[j] = values
            most_spare = min(most_spare, int(ties.max()) - 1)  # without ties, no day is spare

    block.dropped = pyo.Var(range(count), within=pyo.Binary)
    block.point = pyo.Var(list(levels), bounds=lambda _, j: tuple(levels[j][[0, -1]].tolist()))
    block.point_value = pyo.Constraint(list(levels))  # its dual is the coordinate's marginal cost
    block.above = pyo.VarList(bounds=(0, 1))
    block.mixing = pyo.ConstraintList()
    block.efficiency = pyo.ConstraintList()
    block.spare = pyo.Var(bounds=(0, most_spare))
    block.mixing.add(sum(block.dropped.values()) + block.spare == count - needed)

    above_day: list[list[Any]] = [[] for _ in range(count)]
    for j, values in levels.items():
        above_previous = 1
        coordinate = float(values[0])
        for value, rise in zip(values, np.diff(values).tolist(), strict=False):
            above = block.above.add()
            block.mixing.add(above <= above_previous)
            tied_days = np.flatnonzero(days[:, j] == value).tolist()
            for day in tied_days:
                block.mixing.add(above <= block.dropped[day])
                above_day[day].append(above)
            stands_here = above_previous - above
            covered = sum(1 - block.dropped[day] for day in tied_days)
            block.efficiency.add(covered >= stands_here)
            if most_spare:
                slack = most_spare * (1 - stands_here)
                block.efficiency.add(covered >= stands_here + block.spare - slack)
            coordinate = coordinate + rise * above
            above_previous = above
        block.point_value[j] = block.point[j] == coordinate
    for day, aboves in enumerate(above_day):
        block.efficiency.add(block.dropped[day] <= sum(aboves))
    return [block.point[j] if j in levels else float(top) for j, top in enumerate(highest)]
