from typing import Annotated

import numpy as np
from pydantic import Field

from memg_env.devices.base import Device
from memg_env.fields import Count, Name, NonNegative
from memg_env.model.site import Site


class DemandCharge(Device):
    """A price per kW of a supply's highest import in each billing period.

    import ≤ peak' = peak + reserved + rise, starting each period from paid_kw
    cost = price · (reserved + rise) · (the period's days within the episode) / billing_days

    The env raises the peak only when one step justifies it. A positive action reserves more, as a
    share of the supply's limit, for a peak that pays off over many steps.
    """

    type = "demand_charge"

    supply: Name
    price: NonNegative
    billing_days: Annotated[Count, Field(gt=0)] = 30
    paid_kw: NonNegative = 0.0

    def lower(self, site: Site) -> None:
        imported, max_kw = site.metered(self.supply)
        step, period_steps = np.arange(site.episode_steps), self.billing_days * site.day_steps
        billed_steps = np.minimum(period_steps, site.episode_steps - step + step % period_steps)
        price = self.price / site.step_hours * site.timetable("billed", billed_steps / period_steps)
        reserved = site.flow("reserved", {}, max_kw=max_kw, price=price)
        rise = site.flow("rise", {}, max_kw=max_kw, price=price, reluctant=True)
        peak = site.stock("peak_kw", size=max_kw, initial=self.paid_kw)
        site.limit("peak", imported, peak + reserved + rise)
        if max_kw.symbols:  # so that one action can ask for the whole of a planned rise
            site.limit("largest_rise", reserved + rise, max_kw)
        goes_on = site.timetable("goes_on", ((step + 1) % period_steps > 0) | (step == step[-1]))
        site.update(peak, goes_on * (peak + reserved + rise) + (1 - goes_on) * self.paid_kw)
        site.action(reserved, planned=reserved + rise)
