"""The p-efficient point of a set of daily profiles (Wang et al. 2021, section 2.3)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyomo.core as pyo
from numpy.typing import ArrayLike, NDArray

from memg_baselines.milp.highs import Highs
from memg_baselines.milp.matrix import Matrix
from memg_env import InputError
from memg_env.utils.array_types import Floats

# The p-efficient point with the largest sum.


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


Side = Literal["lower", "upper"]


@dataclass(frozen=True)
class PEfficientPoint:
    """A daily profile that bounds a share of days, as `p_efficient_point` returns it.

    ## Fields
    - `profile`: a value for each step of the day, in the unit of the days given.
    - `side`: "lower" if covered days stay at or above the profile, and "upper" if at or below.
    - `coverage`: the weighted share of the given days that it covers.
    """

    profile: Floats
    side: Side
    coverage: float

    def covers(self, days: ArrayLike) -> NDArray[np.bool_]:
        """For each of `days`, an array of [day, step], whether it is covered in every step."""
        margin = np.asarray(days) - self.profile
        return (margin >= 0 if self.side == "lower" else margin <= 0).all(axis=-1)


def p_efficient_point(
    days: ArrayLike, confidence: float, side: Side = "lower", weights: ArrayLike | None = None
) -> PEfficientPoint:
    """The exact p-efficient point of some days: a profile that bounds most of them in every step.

    ## Arguments
    - `days`: an array of [day, step], in any unit.
    - `confidence`: the share of the days that must be covered; above 0 and at most 1.
    - `side`: "lower" gives the profile with the largest sum that those days reach or exceed in
      every step at once, as for PV. "upper" gives the smallest that they stay under, as for a load.
    - `weights`: how much each day counts, from 0 up. With None, all count the same.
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
    budget = share_to_drop(confidence)
    profile = signed[~days_to_drop(signed, share[share > 0], budget)].min(axis=0)
    covered = (sign * history >= profile).all(axis=1)
    return PEfficientPoint(sign * profile + 0.0, side, float(weight[covered].sum() / weight.sum()))
