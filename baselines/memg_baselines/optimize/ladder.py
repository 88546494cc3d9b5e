"""The p-efficient point with the largest sum."""

import numpy as np
import pyomo.core as pyo
from numpy.typing import NDArray

from memg_baselines.optimize.highs import Highs
from memg_baselines.optimize.matrix import Matrix
from memg_env.utils.array_types import Floats

ROUNDING = 1e-9  # of a share of days, so that 9 days of 10 meet a confidence of 0.9


def share_to_drop(confidence: float) -> float:
    return 1 - confidence + min(ROUNDING, confidence / 2)


def days_to_drop(days: Floats, share: Floats, budget: float) -> NDArray[np.bool_]:
    """Drop days of total share at most `budget`, to raise the sum of the steps' minima most.

    In each step, the minimum climbs the sorted values one rung at a time. A rung needs the day
    below it dropped and the rung before it climbed. That bound is far tighter than big-M's.
    """
    model = pyo.ConcreteModel("p-efficient point")
    model.dropped = pyo.Var(range(len(days)), within=pyo.Binary)
    model.climbed = pyo.VarList(bounds=(0, 1))
    model.rungs = pyo.ConstraintList()
    gain = 0
    for values in (days / (np.ptp(days) or 1.0)).T:
        order = np.argsort(values, kind="stable")
        affordable = int((share[order][:-1].cumsum() <= budget).sum())
        rises = np.trim_zeros(np.diff(values[order])[:affordable], "b")
        previous = 1
        for day, rise in zip(order.tolist(), rises.tolist(), strict=False):
            climbed = model.climbed.add()
            model.rungs.add(climbed <= model.dropped[day])
            model.rungs.add(climbed <= previous)
            gain += rise * climbed
            previous = climbed
    scale = 1e3 * len(days)  # lifts ROUNDING well above the solver's tolerance
    spent = sum(scale * float(share[day]) * dropped for day, dropped in model.dropped.items())
    model.budget = pyo.Constraint(expr=spent <= scale * budget)
    model.objective = pyo.Objective(expr=-gain)
    matrix = Matrix(model)
    result = Highs(matrix).solve(matrix.numbers(np.empty(0)), matrix.integer)
    return result.values[matrix.columns(model.dropped.values())] > 0.5
