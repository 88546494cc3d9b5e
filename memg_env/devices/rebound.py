from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field

from memg_env.devices.load import Response
from memg_env.fields import Count, NonNegative, Price
from memg_env.model.expr import ZERO
from memg_env.model.site import Site


class Postponed(Response):
    """Cuts a load (action > 0), which comes back in later hours.

    cut ≤ down_share · base demand, and 0 where it could not come back within the episode
    cost = price · cut · dt
    """

    price: Price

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
        site.flow("returned", {carrier: -1}, max_kw=due[0], fixed=True, demand=True)


class Rebound(Postponed):
    """returned(t) = Σ returns[k] · cut(t − (k + 1) hours)"""

    type = "rebound"

    returns: Annotated[tuple[NonNegative, ...], Field(max_length=23)]

    def lower(self, site: Site) -> None:
        self.lower_with(site, self.returns)


class Transfer(Postponed):
    """returned(t) = cut(t − delay_hours)"""

    type = "transfer"

    delay_hours: Annotated[Count, Field(ge=1, le=23)]

    def lower(self, site: Site) -> None:
        self.lower_with(site, [0.0] * (self.delay_hours - 1) + [1.0])
