"""How much energy may be shifted, when the rest of the day's demand is not known yet."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from memg_env.model.expr import Expr
from memg_env.utils.array_types import Floats

OVERESTIMATED_SHARE = 0.05  # of the training days, on which less demand came than was assumed
SETTLED_SHARE = 1e-10  # of a day's shiftable energy; less than this is rounding, and not owed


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


class Corridors:
    """Those of one plant, which are computed together."""

    def __init__(self, corridors: Sequence[Corridor], day_steps: int) -> None:
        self._corridors, self._day_steps = corridors, day_steps
        self._step_hours = 24 / day_steps
        self._spare_shares = np.array([each.spare_share for each in corridors])
        profiles = [each.profile for each in corridors if each.profile]  # all have one, or none
        self._scales = np.array([each.scale for each in profiles]) if profiles else None
        self._shapes = np.array([each.shape for each in profiles] or np.ones(day_steps))

    def series(
        self, inputs: Mapping[str, Floats], now: int, levels: Mapping[str, float] | None
    ) -> dict[str, Floats]:
        """The four series of each, from `inputs` of [..., step] that begin with a day.

        A plan that starts in step `now` of that day, at these `levels`, ignores the steps before.
        """
        if not self._corridors:
            return {}
        given = [
            formula.evaluate(inputs)
            for each in self._corridors
            for formula in (each.demand_kw, each.up_share, each.down_share)
        ]
        *batch, steps = np.broadcast_shapes(*{np.shape(values) for values in given})
        days = max(math.ceil(steps / self._day_steps), 1)
        padded = np.zeros((*batch, len(given), days * self._day_steps))
        for row, values in enumerate(given):
            padded[..., row, :steps] = values
        by_day = padded.reshape(*batch, len(given), days, self._day_steps).swapaxes(-3, -2)
        initial = np.array([[levels[each.stock] if levels else 0.0] for each in self._corridors])
        demand_kw, up, down = (by_day[..., row::3, :] for row in range(3))
        found = self._bounds(demand_kw, up, down, now, initial)
        found = found.swapaxes(-3, -2).reshape(4, *batch, len(self._corridors), -1)
        return {
            name: found[kind, ..., index, :steps]
            for index, each in enumerate(self._corridors)
            for kind, name in enumerate((*each.bounds, each.late_rise, each.late_fall))
        }

    def _bounds(
        self, demand_kw: Floats, up: Floats, down: Floats, now: int, initial: Floats
    ) -> Floats:
        """Each argument is [..., day, corridor, step]; the result stacks the four series."""
        demand_kwh, past = demand_kw * self._step_hours, np.s_[..., 0, :, :now]
        if self._scales is None:
            demand_kwh[past] = np.inf
            scale = np.minimum.accumulate(demand_kwh, axis=-1)
        else:
            scale = demand_kwh * self._scales
        demand_kwh[past] = scale[past] = 0.0
        low_aim = -scale * _still_to_come(up * self._shapes)
        high_aim = scale * _still_to_come(down * self._shapes)

        # The levels after raising, and after lowering, by as much as possible in every step.
        top, bottom = (up * demand_kwh).cumsum(axis=-1), -(down * demand_kwh).cumsum(axis=-1)
        rounding = SETTLED_SHARE * (top[..., -1] - bottom[..., -1])
        top[..., 0, :, :] += initial
        bottom[..., 0, :, :] += initial
        lowest = top + np.minimum.accumulate(low_aim.clip(bottom, top) - top, axis=-1)
        highest = bottom + np.maximum.accumulate(high_aim.clip(bottom, top) - bottom, axis=-1)

        found = np.zeros((4, *lowest.shape))
        found[0], found[1] = np.minimum(lowest, low_aim), np.maximum(highest, high_aim)
        owed, ahead = (kwh * (kwh > rounding) for kwh in (-lowest[..., -1], highest[..., -1]))
        taken_back = np.minimum(ahead, self._spare_shares * demand_kwh[..., -1])
        found[0, ..., -1], found[1, ..., -1] = 0.0, ahead - taken_back
        found[2:, ..., -1] = owed / self._step_hours, taken_back / self._step_hours
        return found


def _still_to_come(values: Floats) -> Floats:
    """For each step, the sum over the later steps of its day."""
    later = np.zeros_like(values)
    later[..., :-1] = values[..., :0:-1].cumsum(axis=-1)[..., ::-1]
    return later
