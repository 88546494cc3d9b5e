"""The p-efficient point of a set of daily profiles (Wang et al. 2021, section 2.3).

The lower point x of the days ξ, at a confidence p, solves

    max Σ x[t]   subject to   Pr(ξ[t] ≥ x[t] for all steps t) ≥ p.

The upper point is minus the lower point of −ξ.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_baselines.p_efficient.mixing_formulation import days_to_drop
from memg_env import InputError
from memg_env.utils.array_types import Floats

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
    shares = weight / weight.sum()
    sign = 1 if side == "lower" else -1
    signed = sign * history[shares > 0]
    is_dropped = days_to_drop(signed, shares[shares > 0], confidence)
    profile = signed[~is_dropped].min(axis=0)
    covered = (sign * history >= profile).all(axis=1)
    return PEfficientPoint(sign * profile + 0.0, side, float(weight[covered].sum() / weight.sum()))
