from memg_env.devices.base import Device
from memg_env.model.periods import Period, row_shares
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Number


class FixedCharge(Device):
    """A sum that is due for each calendar period, whatever flows.

        cost = price · (the share of the period that passes in the step, on the wall clock)

    ## Fields
    - `price`: the sum for one whole period. A negative one is a credit.
    - `period`: "day", "month" or "year".
    """

    type = "fixed_charge"

    price: Number
    period: Period = "month"

    def lower(self, site: Site) -> None:
        if self.period == "day" and not site.sources.clocks_change:
            site.charge("fixed", site.price(self.price / 24))
            return
        clocks = site.sources.wall_clock.to_numpy(), site.sources.steady_clock.to_numpy()
        shares = Series(row_shares(self.period, *clocks, site.step_minutes), published=True)
        passes = site.shared(f"{self.period}_passes", self.period, shares)
        site.charge("fixed", self.price / site.step_hours * passes)
