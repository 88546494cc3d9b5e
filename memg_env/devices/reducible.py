from typing import Self

import numpy as np
from pydantic import model_validator

from memg_env.devices.load import Response
from memg_env.model.site import Site
from memg_env.parameters.field_types import Count, Price, Share
from memg_env.utils.errors import InputError


class Reducible(Response):
    """A load that a positive action cuts for good, a limited number of times a day.

        min_share · base demand · call ≤ cut ≤ down_share · base demand · call
        call is 0 or 1, and 0 once the day has none left
        cost = price · cut · dt

    ## Fields
    - `max_calls`: in how many steps of each day the load may be cut.
    - `price`: paid for each kWh that is cut. A number, a column or a time-of-use table.
    - `min_share`: the smallest cut, as a share of the base demand. A smaller request cuts nothing,
      and uses no call.
    """

    type = "reducible"

    max_calls: Count
    price: Price
    min_share: Share = 0.0

    @model_validator(mode="after")
    def _check_shares(self) -> Self:
        if self.min_share > self.down_share:
            raise InputError(
                f"min_share ({self.min_share:g}) is above down_share ({self.down_share:g})"
            )
        return self

    def lower(self, site: Site) -> None:
        carrier, base_kw = self.base_demand(site)
        limit_kw = self.down_share * base_kw
        max_calls = site.effective(self.max_calls, site.day_steps)
        calls_left = site.stock("calls_left", size=max_calls, initial=max_calls)
        cut = site.flow(
            "cut", {carrier: 1}, max_kw=limit_kw, price=site.price(self.price), demand=True
        )
        call = site.flow("call", {}, max_kw=calls_left, binary=True, reluctant=True)
        site.limit("called", cut, limit_kw * call)
        if self.min_share:
            site.limit("least", self.min_share * base_kw * call, cut)
        goes_on = site.timetable("goes_on", np.arange(site.day_steps, 0, -1) > 1)
        site.update(calls_left, goes_on * (calls_left - call) + (1 - goes_on) * max_calls)
        site.action(cut)
