import numpy as np

from memg_env.devices.load import Response
from memg_env.model.site import Site
from memg_env.parameters.field_types import Count, Price


class Reducible(Response):
    """A load that a positive action cuts for good, a limited number of times a day.

        cut ≤ down_share · base demand, while the day has a call left
        cost = price · cut · dt

    ## Fields
    - `max_calls`: in how many steps of each day the load may be cut.
    - `price`: paid for each kWh that is cut. A number, a column or a time-of-use table.
    """

    type = "reducible"

    max_calls: Count
    price: Price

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
        goes_on = site.timetable("goes_on", np.arange(site.day_steps, 0, -1) > 1)
        site.update(calls_left, goes_on * (calls_left - call) + (1 - goes_on) * max_calls)
        site.action(cut)
