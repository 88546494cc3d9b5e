"""The p-efficient point of a set of daily profiles (Wang et al. 2021, section 2.3)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyomo.environ as pyo
from numpy.typing import ArrayLike, NDArray

from memg_baselines.optimize.highs import Highs
from memg_baselines.optimize.matrix import Matrix
from memg_env.array_types import Floats
from memg_env.errors import InputError

Side = Literal["lower", "upper"]
ROUNDING = 1e-9  # of a share of days, so that 9 days of 10 meet a confidence of 0.9


@dataclass(frozen=True)
class PEfficientPoint:
    profile: Floats
    side: Side
    coverage: float  # the weighted share of the given days that it covers

    def covers(self, days: ArrayLike) -> NDArray[np.bool_]:
        """For each day, whether it stays on the right side of the profile in every step."""
        margin = np.asarray(days) - self.profile
        return (margin >= 0 if self.side == "lower" else margin <= 0).all(axis=-1)


def p_efficient_point(
    days: ArrayLike, confidence: float, side: Side = "lower", weights: ArrayLike | None = None
) -> PEfficientPoint:
    """The exact p-efficient point of `days`, an array of [day, step].

    The lower point is the profile with the largest sum that a share `confidence` of the days reach
    or exceed in every step at once. The upper point is the smallest that as many stay under.
    """
    history = np.asarray(days, dtype=float)
    if history.ndim != 2 or not history.size or not np.isfinite(history).all():
        raise InputError("days: should be a table of [day, step] without NaN or infinity")
    if not 0 < confidence <= 1:
        raise InputError(f"confidence: should be above 0 and at most 1, not {confidence}")
    if side not in ("lower", "upper"):
        raise InputError(f"side: should be 'lower' or 'upper', not {side!r}")
    weight = np.ones(len(history)) if weights is None else np.asarray(weights, dtype=float)
    if weight.shape != (len(history),) or not (weight >= 0).all() or not 0 < weight.sum() < np.inf:
        raise InputError(f"weights: should be {len(history)} finite numbers from 0 up, not all 0")
    share = weight / weight.sum()
    sign = 1 if side == "lower" else -1
    signed = sign * history[share > 0]
    budget = 1 - confidence + min(ROUNDING, confidence / 2)
    profile = signed[~_days_to_drop(signed, share[share > 0], budget)].min(axis=0)
    covered = (sign * history >= profile).all(axis=1)
    return PEfficientPoint(sign * profile + 0.0, side, float(weight[covered].sum() / weight.sum()))


def _days_to_drop(days: Floats, share: Floats, budget: float) -> NDArray[np.bool_]:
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
