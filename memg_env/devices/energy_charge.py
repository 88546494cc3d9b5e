from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.devices.billing import (
    MeterRange,
    PeriodTotal,
    add_import_action,
    as_input,
    check_hours,
    check_tier_order,
    covered_of,
    goes_on_in,
    prefer_export,
    read_hours,
)
from memg_env.model.expr import ZERO, Expr
from memg_env.model.periods import LONGEST_DAYS, Period
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, Number, Parameters, Positive, Power
from memg_env.utils.errors import InputError


class EnergyTier(Parameters):
    """Each kWh of a period beyond `above_kwh` costs `price`, up to the next tier."""

    above_kwh: Positive
    price: Number


class EnergyCharge(Device):
    """A price on what a supply imports in each calendar period, on top of the supply's own prices.

        E = Σ during · import · dt over the period; with a surplus_price, less the export
        cost = price · E up to the first tier, and each tier's price above it
        cost = surplus_price · E where E is below 0

    In a period that the episode covers in part, each tier begins at that share of its `above_kwh`.

    ## Fields
    - `supply`: the name of the supply, or converter, whose import is metered.
    - `price`: per kWh, up to the first tier.
    - `period`: "day", "month" or "year", on the wall clock.
    - `tiers`: other prices for higher totals, in rising order of kWh. Each is a table such as
      `{"above_kwh": 20000, "price": 0.11}`, and sets the price of the kWh above it.
    - `tiers_per_day`: whether each `above_kwh` is for one day, and is multiplied by the days
      covered.
    - `during`: 1 in the hours that count and 0 in all others, as a time-of-use table or a column.
    - `surplus_price`: turns on net metering. Exports offset the period's imports, and each kWh that
      is left over earns this. With None, exports do not count.
    """

    type = "energy_charge"

    supply: Name
    price: Number
    period: Period = "month"
    tiers: Annotated[tuple[EnergyTier, ...], Field(max_length=20)] = ()
    tiers_per_day: Annotated[bool, Field(strict=True)] = False
    during: Power = 1.0
    surplus_price: Number | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_tier_order([tier.above_kwh for tier in self.tiers], "above_kwh")
        check_hours(self.during)
        if self.tiers_per_day and not self.tiers:
            raise InputError("tiers_per_day needs `tiers`")
        return self

    @property
    def is_linear(self) -> bool:
        """Whether each kWh costs the same, so that the period does not matter."""
        return {self.surplus_price, *(tier.price for tier in self.tiers)} <= {None, self.price}

    @property
    def billing_period(self) -> str | None:
        return None if self.is_linear else self.period

    def lower(self, site: Site) -> None:
        meter = MeterRange.of(site, self.supply)
        if self.surplus_price is None:
            meter = meter._replace(exported=ZERO, most_export_kw=0.0)
        during = as_input(site, "during", self.during, read_hours(site, self.during))
        counted_kw = during * (meter.imported - meter.exported)
        site.charge("base", self.price * counted_kw)
        if self.is_linear:
            return
        total = self._lower_total(site, meter, counted_kw)
        prices = [self.price, *(tier.price for tier in self.tiers)]
        lowest = self.price if self.surplus_price is None else self.surplus_price
        site.tiers(counted_kw, [price - self.price for price in (lowest, *prices)])
        changes = [later - earlier for earlier, later in pairwise(prices)]
        for number, (tier, change) in enumerate(zip(self.tiers, changes, strict=True), start=1):
            covered = covered_of(site, self.period, of_longest=self.tiers_per_day)
            total.bill_above(site, f"tier_{number}", self._whole_kwh(tier) * covered, change)
        if meter.exported and self.surplus_price is not None:
            total.negated().bill_above(site, "surplus", ZERO, self.price - self.surplus_price)
        if meter.exported or max(changes, default=0) > 0:
            add_import_action(site, self.supply, "ceiling")
        if meter.exported or min(changes, default=0) < 0:
            add_import_action(site, self.supply, "floor")

    def _whole_kwh(self, tier: EnergyTier) -> float:
        return tier.above_kwh * (LONGEST_DAYS[self.period] if self.tiers_per_day else 1)

    def _lower_total(self, site: Site, meter: MeterRange, counted_kw: Expr) -> PeriodTotal:
        # Flows of its own stand for the meter, as a term holds two symbols at most.
        added_kw = site.flow("added", {}, max_kw=meter.most_import_kw, reluctant=True)
        if meter.exported:
            added_kw -= site.flow("netted", {}, max_kw=meter.most_export_kw)
            prefer_export(site, self.supply)
        site.limit("all_counted", counted_kw, added_kw)
        site.limit("no_more_counted", added_kw, counted_kw)
        period_hours, dt = 24 * LONGEST_DAYS[self.period], site.step_hours
        size_kwh = max(
            map(self._whole_kwh, self.tiers), default=meter.most_import_kw * period_hours / 4
        )
        so_far = site.stock("total_kwh", size=size_kwh)
        goes_on = goes_on_in(site, self.period)
        site.update(so_far, goes_on * (so_far + added_kw * dt))
        hours = min(period_hours + 1, site.episode_steps * dt)  # autumn repeats an hour
        return PeriodTotal(
            so_far + added_kw * dt,
            goes_on,
            "kwh",
            size_kwh,
            lowest=-meter.most_export_kw * hours,
            highest=meter.most_import_kw * hours,
            most_rise=meter.most_import_kw * dt,
            most_fall=meter.most_export_kw * dt,
        )
