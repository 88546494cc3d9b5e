from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, PlainValidator, WithJsonSchema

from memg_env.devices.base import Device
from memg_env.model.expr import ZERO, Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Count, Name, NonNegative, Positive
from memg_env.parameters.lookup_tables import finite_number
from memg_env.utils.array_types import Floats

Factor = Annotated[
    float | str,
    PlainValidator(lambda value: value if isinstance(value, str) else finite_number(value)),
    WithJsonSchema({"type": ["number", "string"], "description": "A number or a column"}),
]


@dataclass(frozen=True)
class DayEnds:
    """Whether a step goes on with the day before it, and whether it ends one, by the wall clock."""

    def __call__(self, minutes: NDArray[np.int64]) -> dict[str, Floats]:
        day = np.maximum.accumulate(minutes - minutes[:1]) // 1440
        return {
            "carried": 1.0 * (np.diff(day, prepend=-1) == 0),
            "is_last": 1.0 * (np.diff(day, append=-1) != 0),
        }


class Emissions(Device):
    """A price on one pollutant, from what supplies import and converters take in.

        E = Σ kg_per_kwh[device] · metered kWh − quota_kg · days, over the episode
        cost = price · E + price · step_growth · Σₖ max(E − k · step_kg · days, 0), k = 1 … steps

    The second term is a surcharge, which is billed when the episode ends; on an unbroken plant,
    each day stands for itself. Until then the env dispatches at the base price. So with `step_kg`
    the agent gets an action that caps each step's emissions, from the most that the plant can emit
    (0) down to the least (1).

    ## Fields
    - `price`: per kg.
    - `kg_per_kwh`: a factor for each supply or converter, by its name. A negative factor is a
      credit. A factor may also be a column that is never negative, such as a grid's CO₂ by the
      hour.
    - `quota_kg`: what may be emitted free each day. An unused quota earns `price`.
    - `step_kg`: the price rises each time that the emissions above the quota grow by this much for
      each day of the episode. None keeps the price flat.
    - `step_growth`: each rise, as a share of `price`.
    - `steps`: how many times the price rises at most.
    """

    type = "emissions"

    price: NonNegative
    kg_per_kwh: Annotated[dict[Name, Factor], Field(min_length=1)]
    quota_kg: NonNegative = 0.0
    step_kg: Positive | None = None
    step_growth: NonNegative = 0.25
    steps: Annotated[Count, Field(ge=1, le=50)] = 4

    def lower(self, site: Site) -> None:
        meters = [
            (site.power(f) if isinstance(f, str) else f, site.metered(name))
            for name, f in self.kg_per_kwh.items()
        ]
        kg_per_hour = Expr.sum(factor * meter.kw for factor, meter in meters)
        site.report("step_kg", kg_per_hour * site.step_hours)
        site.charge("base", self.price * (kg_per_hour - self.quota_kg / 24))
        if self.step_kg is None:
            return
        site.tiers(kg_per_hour, [self.price * self.step_growth * self.steps])
        most = span = ZERO
        for factor, meter in meters:
            if isinstance(factor, Expr) or factor >= 0:  # a column is never negative
                most += factor * meter.max_kw
                span += factor * meter.max_kw
            else:
                span -= factor * meter.max_kw
        abated = site.flow("abated", {}, max_kw=span, unit="kg_per_hour")
        site.limit("cap", kg_per_hour, most - abated)
        # A hair less, since a cap that float32 makes tighter than planned may be dear to meet.
        site.action(abated, planned=(most - kg_per_hour) * (1 - 6e-8))
        self._lower_surcharge(site, kg_per_hour, self.step_kg, site.highest(most))

    def _lower_surcharge(
        self, site: Site, kg_per_hour: Expr, daily_step_kg: float, most_kg_per_hour: float
    ) -> None:
        # A run has no length that a controller could know, or that a bill would go by.
        days = 1 if site.is_unbroken else site.episode_steps // site.day_steps
        most_kg = most_kg_per_hour * (25 if site.is_unbroken else 24 * days)
        quota_kg, step_kg = self.quota_kg * days, daily_step_kg * days
        emitted = site.stock("emitted_kg", size=quota_kg + self.steps * step_kg)
        if site.is_unbroken:
            carried, is_last = site.clock_timetables(DayEnds()).values()
        else:
            carried = Expr.of(1)
            is_last = site.timetable("is_last", np.arange(site.episode_steps, 0, -1) == 1)
        total_kg = carried * emitted + kg_per_hour * site.step_hours
        site.update(emitted, total_kg)
        tiers = [
            site.flow(
                f"tier_{k}",
                {},
                max_kw=is_last * (step_kg if k < self.steps else most_kg),
                unit="kg",
            )
            for k in range(1, self.steps + 1)
        ]
        unbilled = site.flow("unbilled", {}, max_kw=(1 - is_last) * most_kg, unit="kg")
        site.limit("billing", total_kg - quota_kg - step_kg, Expr.sum(tiers) + unbilled)
        weighted_kg = Expr.sum(k * tier for k, tier in enumerate(tiers, start=1))
        site.charge("surcharge", self.price * self.step_growth * weighted_kg / site.step_hours)
