from typing import Literal, Self

from pydantic import model_validator

from memg_env.devices.base import Device
from memg_env.devices.billing import add_import_action, covered_of, goes_on_in
from memg_env.devices.demand_charge import DemandCharge
from memg_env.devices.energy_charge import EnergyCharge
from memg_env.devices.supply import Supply
from memg_env.model.expr import ZERO, Expr
from memg_env.model.periods import LONGEST_DAYS, Began, Period, row_shares
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Name, Number
from memg_env.utils.errors import InputError, suggest


class FixedCharge(Device):
    """A sum that is due for each calendar period, whatever flows; or the least that a bill can be.

        cost = price · (the share of the period that passes in the step, on the wall clock)

    With `minimum_of`, it pays only what those devices' bill lacks, when the period ends:

        top_up = max(price · (the share of the period within the episode) + credit − bill, 0)
        cost = top_up − credit, and with `rollover` the next period's credit is this top_up

    ## Fields
    - `price`: the sum for one whole period. A negative one is a credit.
    - `period`: "day", "month" or "year".
    - `minimum_of`: the names of supplies and charges whose costs together are at least `price` in
      each period. At a price of 0, what exports earn offsets that bill and is never paid out.
    - `rollover`: what the bill was raised by is a credit against later ones, until the end of the
      "month" or "year", or "forever". With None it is lost at once.
    """

    type = "fixed_charge"

    price: Number
    period: Period = "month"
    minimum_of: tuple[Name, ...] = ()
    rollover: Literal["month", "year", "forever"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.minimum_of)) < len(self.minimum_of):
            raise InputError("minimum_of: name each device once")
        if self.rollover and not self.minimum_of:
            raise InputError("rollover needs `minimum_of`")
        if LONGEST_DAYS.get(self.rollover or "", 999) <= LONGEST_DAYS[self.period]:
            raise InputError(f"rollover: should be longer than the period, a {self.period}")
        return self

    @property
    def billing_period(self) -> str | None:
        return self.period if self.minimum_of else None

    def lower(self, site: Site) -> None:
        if self.minimum_of:
            self._lower_minimum(site)
        elif self.period == "day" and not site.sources.clocks_change:
            site.charge("fixed", site.price(self.price / 24))
        else:
            clocks = site.sources.wall_clock.to_numpy(), site.sources.steady_clock.to_numpy()
            shares = Series(row_shares(self.period, *clocks, site.step_minutes), published=True)
            passes = site.shared(f"{self.period}_passes", self.period, shares)
            site.charge("fixed", self.price / site.step_hours * passes)

    def _lower_minimum(self, site: Site) -> None:
        """The top-up is convex in the bill. The env finds it after each step's dispatch."""
        supplies = self._supplies(site, (site.name,))
        step_cost = Expr.sum(map(site.cost_of, self.minimum_of)) * site.step_hours
        hours = 24 * LONGEST_DAYS[self.period]
        energy_costs = [sign * site.cost_of(supply) for supply in supplies for sign in (1, -1)]
        size = abs(self.price) + hours / 4 * max(map(site.highest, energy_costs), default=0) or 1.0
        most = self._largest_top_up(site)

        so_far = site.stock("bill", size=size)
        bill = site.calendar(f"{self.period}_began", Began(self.period)) * so_far + step_cost
        site.update(so_far, bill)
        goes_on = goes_on_in(site, self.period)
        ends = 1 - goes_on
        top_up = site.flow("top_up", {}, max_kw=ends * most, price=1 / site.step_hours, unit="")
        credit = ZERO
        if self.rollover:
            credit = site.stock("credit", size=size)
            lasts = 1.0 if self.rollover == "forever" else goes_on_in(site, self.rollover)
            site.update(credit, goes_on * credit + lasts * top_up)
            site.charge("credit", -ends * credit / site.step_hours)
        least = self.price * covered_of(site, self.period)
        site.excess(top_up, least + credit - bill - 2 * most * goes_on)
        for supply in supplies:  # a kWh may in the end cost or earn less than the env counts
            add_import_action(site, supply, "ceiling")
            add_import_action(site, supply, "floor")

    def _largest_top_up(self, site: Site) -> float:
        """The minimum, and the most that its devices can pay out."""
        period_steps = (24 * LONGEST_DAYS[self.period] + 1) * site.steps_per_hour
        steps = site.episode_steps if self.rollover else min(period_steps, site.episode_steps)
        most = abs(self.price) * (2 + 2 * steps / period_steps)
        for name in self.minimum_of:
            device = site.devices[name]
            if isinstance(device, FixedCharge) and device.minimum_of:
                most += device._largest_top_up(site)
            else:
                most += max(site.highest(-site.cost_of(name)), 0) * site.step_hours * steps
        return most

    def _supplies(self, site: Site, within: tuple[str, ...]) -> list[str]:
        """Those whose meters make up the bill. `within` are the minimums that led here."""
        kinds = Supply | DemandCharge | EnergyCharge | FixedCharge
        known = {name: each for name, each in site.devices.items() if isinstance(each, kinds)}
        supplies = []
        for name in self.minimum_of:
            if name in within:
                raise InputError(f"minimum_of: {name!r} would be part of its own bill")
            if name not in known:
                hint = suggest(name, known.keys() - within)
                raise InputError(f"minimum_of: there is no supply or charge named {name!r}; {hint}")
            device = known[name]
            if isinstance(device, FixedCharge):
                supplies += device._supplies(site, (*within, name))
            else:
                supplies.append(name if isinstance(device, Supply) else device.supply)
        return list(dict.fromkeys(supplies))
