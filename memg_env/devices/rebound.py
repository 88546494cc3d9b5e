from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from memg_env.devices.load import Load, Response
from memg_env.model.expr import ZERO, Expr
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Count, NonNegative, Price
from memg_env.utils.errors import InputError


class Postponed(Response):
    """Cuts a load (action > 0), which comes back in later hours.

        cut ≤ down_share · base demand, and 0 where it could not come back within the episode
        cost = price · cut · dt

    ## Fields
    - `price`: paid for each kWh that is cut. A number, a column or a time-of-use table.
    - `up_share`: the most that may come back in a step, as a share of the base demand then. Cuts
      are clipped to keep it, and must come back within their day. The mean training day stands in
      for a column's later demand, unless it is published and an episode is a day. None is no limit.
    """

    price: Price
    up_share: NonNegative | None = None

    def lower_with(self, site: Site, returns: Sequence[float]) -> None:
        carrier, base_kw = self.base_demand(site)
        delay_steps = len(returns) * site.steps_per_hour
        steps_left = np.arange(site.episode_steps, 0, -1)
        allowed = site.timetable("allowed", steps_left > delay_steps)
        limit_kw = self.down_share * base_kw
        cut = site.flow(
            "cut",
            {carrier: 1},
            max_kw=limit_kw * allowed,
            price=site.price(self.price),
            demand=True,
        )
        site.action(cut)

        # A conveyor: due[k] is the power that comes back k steps from now.
        due = [site.stock(f"due_{k}_kw", size=limit_kw) for k in range(delay_steps)] + [ZERO]
        for k in range(delay_steps):
            hours, between_hours = divmod(k + 1, site.steps_per_hour)
            share = 0.0 if between_hours else returns[hours - 1]
            site.update(due[k], due[k + 1] + share * cut)
            if share and self.up_share is not None:
                most_kw = self.up_share * self._later_demand_kw(site, hours)
                site.limit(f"return_{hours}", due[k + 1] + share * cut, most_kw)
        site.flow("returned", {carrier: -1}, max_kw=due[0], fixed=True, demand=True)

    def _later_demand_kw(self, site: Site, hours: int) -> Expr:
        """The base demand so many hours on, and 0 once that lies in the next day."""
        sources, load = site.sources, site.device(self.load, Load)
        values, is_published = sources.read(load.demand_kw, minimum=0)
        lead, name = hours * site.steps_per_hour, f"demand_in_{hours}_hours_kw"
        # Over several days, the outlook of a column's later values would reach beyond 24 hours.
        is_one_day = site.episode_steps == site.day_steps and not site.is_unbroken
        is_known = is_published and is_one_day and sources.is_issued_for_whole_days(load.demand_kw)
        if is_known or not isinstance(load.demand_kw, str):
            later = np.zeros(len(values))
            later[sources.day_rows[:, :-lead]] = values[sources.day_rows[:, lead:]]
            return site.derived(name, Series(load.scale * later, published=True))
        if not sources.has_held_out_days:
            raise InputError(
                f"up_share: needs the later demand of {self.load!r}; add [splits] so that the "
                "training days stand in for it, or list it under `published` with episode_days = 1"
            )
        mean_day = values[sources.training_rows].reshape(-1, site.day_steps).mean(axis=0)
        return site.timetable(name, load.scale * np.pad(mean_day[lead:], (0, lead)))


class Rebound(Postponed):
    """A load that a positive action cuts, and that comes back over the following hours.

        cut ≤ down_share · base demand
        returned(t) = Σₖ returns[k] · cut(t − (k + 1) hours)
        cost = price · cut · dt

    No cut is made in the episode's last `len(returns)` hours.

    ## Fields
    - `returns`: the shares of a cut that come back 1, 2, … hours later, such as `(0.6, 0.3, 0.1)`.
      They need not add up to 1.
    """

    type = "rebound"

    returns: Annotated[tuple[NonNegative, ...], Field(max_length=23)]

    def lower(self, site: Site) -> None:
        self.lower_with(site, self.returns)


class Transfer(Postponed):
    """A load that a positive action cuts, and that comes back whole after a fixed delay.

        cut ≤ down_share · base demand
        returned(t) = cut(t − delay_hours)
        cost = price · cut · dt

    No cut is made in the episode's last `delay_hours`.

    ## Fields
    - `delay_hours`: the whole hours from a cut to its return, from 1 to 23.
    """

    type = "transfer"

    delay_hours: Annotated[Count, Field(ge=1, le=23)]

    def lower(self, site: Site) -> None:
        self.lower_with(site, [0.0] * (self.delay_hours - 1) + [1.0])
