from pydantic import StrictBool

from memg_env.devices.load import Response
from memg_env.fields import Price, Share
from memg_env.model.site import Site

TYPICAL_SHIFT_HOURS = 6


class Shift(Response):
    """Raises (action > 0) or lowers (action < 0) a load; each day the two must cancel.

    raised ≤ up_share · base demand, lowered ≤ down_share · base demand
    advanced' = advanced + (raised − lowered) · dt, with the target 0 at the end of each day
    cost = price · lowered · dt

    If `guarded`, the env holds back any request that the rest of the day's demand could not settle.
    """

    type = "shift"

    up_share: Share
    price: Price
    guarded: StrictBool = True

    def lower(self, site: Site) -> None:
        carrier, base_kw = self.base_demand(site)
        raised = site.flow("raised", {carrier: -1}, max_kw=self.up_share * base_kw, demand=True)
        lowered = site.flow(
            "lowered",
            {carrier: 1},
            max_kw=self.down_share * base_kw,
            price=site.price(self.price),
            demand=True,
        )
        advanced = site.stock(
            "advanced_kwh",
            size=max(self.up_share, self.down_share) * base_kw * TYPICAL_SHIFT_HOURS,
            target=0.0,
            daily=True,
            guarded=self.guarded,
        )
        site.update(advanced, advanced + (raised - lowered) * site.step_hours)
        site.switch(raised, lowered)
        site.action(raised, lowered)
