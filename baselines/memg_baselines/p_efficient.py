"""The p-efficient point of a set of daily profiles (Wang et al. 2021, section 2.3)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_baselines.optimize.ladder import days_to_drop, share_to_drop
from memg_env.array_types import Floats
from memg_env.errors import InputError

Side = Literal["lower", "upper"]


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
    budget = share_to_drop(confidence)
    profile = signed[~days_to_drop(signed, share[share > 0], budget)].min(axis=0)
    covered = (sign * history >= profile).all(axis=1)
    return PEfficientPoint(sign * profile + 0.0, side, float(weight[covered].sum() / weight.sum()))
