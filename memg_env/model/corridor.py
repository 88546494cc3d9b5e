"""How much energy may be shifted, when the rest of the day's demand is not known yet."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.utils.array_types import Floats

OVERESTIMATED_SHARE = 0.05  # of the training days, on which less demand came than was assumed
RELATIVE_ROUNDING = 1e-10  # of a day's shiftable energy


class DemandProfile(NamedTuple):
    """Seen from step t, the demand in a later step s is assumed to be shape[s] · scale[t] · now."""

    shape: tuple[float, ...]
    scale: tuple[float, ...]

    @staticmethod
    def fit(days_kw: Floats) -> DemandProfile:
        """From [day, step]: the mean day, scaled by a low quantile of what was still to come."""
        shape = days_kw.mean(axis=0)
        expected = days_kw * _still_to_come(shape)
        is_known = expected > 0
        ratios = np.where(is_known, _still_to_come(days_kw), np.inf) / np.where(
            is_known, expected, 1
        )
        rank = (OVERESTIMATED_SHARE * is_known.sum(axis=0)).astype(int)
        scale = np.sort(ratios, axis=0)[rank, np.arange(len(shape))]
        scale[np.isinf(scale)] = 0.0
        return DemandProfile(tuple(shape.tolist()), tuple(scale.tolist()))


@dataclass(frozen=True)
class Corridor:
    """Time-varying bounds on a stock of shifted energy, which is due at 0 at the end of each day.

    They are constraints of the model, so the env and the oracle obey the same ones. They are
    causal: those of a step follow from the demand up to that step. The aim is what an assumed
    rest of the day could take back. Where real demand is too low to get there, the bound follows
    the aim as fast as that demand allows:

        aim(t) = Σ_{s > t} down(s) · assumed demand(s | t) · dt
        highest(t) = max(aim(t), highest(t − 1) − down(t) · demand(t) · dt)

    and likewise for the lowest level. The day's last step settles what is left: it may raise the
    load beyond its share, or lower it by a further `spare_share`. Energy that was taken early,
    for a demand that never came, lapses.
    """

    stock: str
    demand_kw: Expr
    up_share: Expr  # the largest net rise and fall of the demand in a step
    down_share: Expr
    spare_share: float
    profile: DemandProfile | None  # None assumes the lowest demand of the day so far
    late_rise: str  # the series that widen the two flows' limits in the last step, in kW
    late_fall: str

    @property
    def bounds(self) -> tuple[str, str]:
        """The series of the lowest and the highest level after each step."""
        return f"{self.stock}_lowest", f"{self.stock}_highest"

    def series(
        self, inputs: Mapping[str, Floats], day_steps: int, now: int = 0, level: float = 0.0
    ) -> dict[str, Floats]:
        """Its four series, from `inputs` of [..., step] that begin with a day.

        A plan that starts in step `now` of that day, at a `level`, ignores the steps before.
        """
        given = [each.evaluate(inputs) for each in (self.demand_kw, self.up_share, self.down_share)]
        *batch, steps = np.broadcast(*given).shape
        by_day = np.zeros((3, *batch, max(math.ceil(steps / day_steps), 1), day_steps))
        for row, values in zip(by_day.reshape(3, *batch, -1), given, strict=True):
            row[..., :steps] = values
        demand_kw, up, down = by_day
        hours = 24 / day_steps

        if self.profile is None:
            demand_kw[..., 0, :now] = np.inf
            scale, shape = np.minimum.accumulate(demand_kw, axis=-1), np.full(day_steps, hours)
            scale[..., 0, :now] = 0.0
        else:
            scale, shape = demand_kw * self.profile.scale, np.multiply(self.profile.shape, hours)
        demand_kw[..., 0, :now] = 0.0
        low_aim = -scale * _still_to_come(up * shape)
        high_aim = scale * _still_to_come(down * shape)

        # The levels after raising, and after lowering, by as much as possible in every step.
        top = (up * demand_kw * hours).cumsum(axis=-1)
        bottom = (down * demand_kw * -hours).cumsum(axis=-1)
        rounding = RELATIVE_ROUNDING * (top[..., -1] - bottom[..., -1])
        top[..., 0, :] += level
        bottom[..., 0, :] += level
        lowest = top + np.minimum.accumulate(low_aim.clip(bottom, top) - top, axis=-1)
        highest = bottom + np.maximum.accumulate(high_aim.clip(bottom, top) - bottom, axis=-1)
        lowest, highest = np.minimum(lowest, low_aim), np.maximum(highest, high_aim)

        owed, ahead = (kwh * (kwh > rounding) for kwh in (-lowest[..., -1], highest[..., -1]))
        taken_back = np.minimum(ahead, self.spare_share * demand_kw[..., -1] * hours)
        late_kw = np.zeros((2, *lowest.shape))
        late_kw[..., -1] = owed / hours, taken_back / hours
        lowest[..., -1], highest[..., -1] = 0.0, ahead - taken_back
        names = *self.bounds, self.late_rise, self.late_fall
        return {
            name: values.reshape(*batch, -1)[..., :steps]
            for name, values in zip(names, (lowest, highest, *late_kw), strict=True)
        }


def _still_to_come(values: Floats) -> Floats:
    """For each step, the sum over the later steps of its day."""
    later = np.zeros_like(values)
    later[..., :-1] = values[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return later
