from typing import Annotated

import numpy as np
from pydantic import Field

from memg_env.devices.load import Response
from memg_env.fields import NonNegative, Price
from memg_env.model.expr import ZERO
from memg_env.model.site import Site


class Rebound(Response):
    """Cuts a load (action > 0); `returns[k]` of the cut comes back k + 1 hours later.

    cut ≤ down_share · base demand, and 0 in the episode's last len(returns) hours
    returned(t) = Σ returns[k] · cut(t − (k + 1) hours)
    cost = price · cut · dt
    """

    type = "rebound"

    returns: Annotated[tuple[NonNegative, ...], Field(max_length=23)]
    price: Price

    def lower(self, site: Site) -> None:
        carrier, base_kw = self.base_demand(site)
        delay_steps = len(self.returns) * site.steps_per_hour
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
            share = 0.0 if between_hours else self.returns[hours - 1]
            site.update(due[k], due[k + 1] + share * cut)
        site.flow("returned", {carrier: -1}, max_kw=due[0], fixed=True, demand=True)
