"""What demand and energy charges share: billing periods, hours that count, meters and tiers."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from memg_env.model.expr import ZERO, Expr
from memg_env.model.periods import Covered, GoesOn, Period
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.lookup_tables import TimeOfUse
from memg_env.utils.errors import InputError

Shares = float | str | TimeOfUse  # a field that is from 0 to 1 in each step
# A kW under the ceiling counts as this much of a request, so that a store's or a car's gives way.
CEILING_WEIGHT = 1.003


class BillingPeriod(NamedTuple):
    goes_on: Expr  # 0 in the step in which a period is settled
    covered: Expr  # the share of the period that lies within the episode


def goes_on_in(site: Site, period: Period) -> Expr:
    return site.calendar(f"{period}_goes_on", GoesOn(period))


def covered_of(site: Site, period: Period, of_longest: bool = False) -> Expr:
    name = f"{period}_days" if of_longest else f"{period}_covered"
    return site.calendar(name, Covered(period, site.step_minutes, of_longest))


def values_in(field: Shares) -> set[float]:
    """Those that the plant file itself gives; a column has none."""
    if isinstance(field, TimeOfUse):
        return {value for table in field.tables for _, value in table.from_minute}
    return set() if isinstance(field, str) else {field}


def check_hours(during: Shares) -> None:
    if not values_in(during) <= {0, 1} or values_in(during) == {0}:
        raise InputError(
            'during: should be 1 in the hours that count, else 0, as { "16:00" = 1, "21:00" = 0 }'
        )


def read_shares(site: Site, field: Shares, name: str) -> Series:
    """Like a price, a column of shares counts as published."""
    series = site.sources.read(field, minimum=0, published_by_default=True)
    if series.values.max() > 1:
        raise InputError(f"{name}: should be from 0 to 1, not {series.values.max():g}")
    return series


def read_hours(site: Site, during: Shares) -> Series:
    """The share of each row that counts."""
    series = read_shares(site, during, "during")
    if isinstance(during, str) and not np.isin(series.values, (0, 1)).all():
        raise InputError(f"during: the column {during!r} should hold only 0 and 1")
    return series


def as_input(site: Site, name: str, field: Shares, series: Series) -> Expr:
    """A table that never changes is a number, and is not observed."""
    if len(values := values_in(field)) == 1:
        return Expr.of(*values)
    return site.shared(name, field, series)


class MeterRange(NamedTuple):
    """What a meter shows, and the most that it can, each way."""

    imported: Expr
    exported: Expr
    most_import_kw: float
    most_export_kw: float

    @staticmethod
    def of(site: Site, supply: str) -> "MeterRange":
        bought, sold = site.metered(supply), site.exported(supply)
        return MeterRange(
            bought.kw, sold.kw, site.highest(bought.max_kw), site.highest(sold.max_kw)
        )


def add_import_action(site: Site, supply: str, side: str) -> None:
    """Let the agent set a "ceiling" or a "floor" on the net import, once for all of its charges.

    The env dispatches at what the bill rises by in this step. Where a kWh may cost more than that
    by the end, an optimum needs the ceiling to be replayed; where it may cost less, the floor.
    """
    bought, sold = site.metered(supply), site.exported(supply)
    owner = site.of(supply)
    if owner.has(side):
        return
    import_kw, export_kw = site.present_limit(bought), site.present_limit(sold)
    net_kw = bought.kw - sold.kw
    room_kw = import_kw - net_kw if side == "ceiling" else export_kw + net_kw
    weight = CEILING_WEIGHT if side == "ceiling" else 1.0
    asked = owner.flow(side, {}, max_kw=weight * (import_kw + export_kw))
    owner.limit(f"{side}_holds", asked, weight * room_kw)
    owner.action(asked, planned=weight * room_kw, name=side)


def prefer_export(site: Site, supply: str) -> None:
    """A surplus that earns nothing now still offsets later imports, so it is not curtailed."""
    sold, owner = site.exported(supply), site.of(supply)
    if not owner.has("unsold"):
        most_kw = site.present_limit(sold)
        unsold = owner.flow("unsold", {}, max_kw=most_kw, reluctant=True)
        owner.limit("sold_or_not", most_kw, sold.kw + unsold)


def check_tier_order(thresholds: Sequence[float], field: str) -> None:
    if any(low >= high for low, high in pairwise(thresholds)):
        raise InputError(f"tiers: each {field} must be higher than the one before")


@dataclass(frozen=True)
class PeriodTotal:
    """A period's energy or peak, which is billed in tiers. No action can break its bounds."""

    after_step: Expr
    goes_on: Expr
    unit: str
    size: float  # scales the observation
    lowest: float
    highest: float
    most_rise: float  # in a step
    most_fall: float = 0.0

    def negated(self) -> "PeriodTotal":
        bounds = -self.highest, -self.lowest, self.most_fall, self.most_rise
        return PeriodTotal(-self.after_step, self.goes_on, self.unit, self.size, *bounds)

    def bill_above(
        self, site: Site, name: str, threshold: Expr, price: float, weight: Expr | float = 1.0
    ) -> None:
        """cost = weight · price · max(total − threshold, 0), in each period."""
        if price > 0:
            billed = self._surcharged(site, name, threshold)
        elif price < 0:
            billed = self._rebated(site, name, threshold)
        else:
            return
        site.charge(name, price / site.step_hours * billed * weight)

    def _surcharged(self, site: Site, name: str, threshold: Expr) -> Expr:
        """A convex tier needs no binary. It is paid as it arises, and refunded if totals fall."""
        paid = site.stock(f"{name}_{self.unit}", size=self.size)
        # Twice the most leaves room for stocks that a controller has read in single precision.
        change = site.flow(f"{name}_rise", {}, max_kw=2 * self.most_rise, unit=self.unit)
        if most := 2 * self.most_fall:
            change -= site.flow(f"{name}_fall", {}, max_kw=most, reluctant=True, unit=self.unit)
            site.limit(f"{name}_refund", ZERO, paid + change)
        site.limit(f"{name}_paid", self.after_step - threshold, paid + change)
        site.update(paid, self.goes_on * (paid + change))
        return change

    def _rebated(self, site: Site, name: str, threshold: Expr) -> Expr:
        """A concave tier needs a big-M binary. It is settled in the period's last step alone."""
        ends = 1 - self.goes_on
        reached = site.flow(f"{name}_reached", {}, max_kw=ends, binary=True)
        excess = site.flow(f"{name}_rebated", {}, max_kw=ends * self.highest, unit=self.unit)
        site.limit(f"{name}_if_reached", excess, self.highest * reached)
        base = threshold * reached + self.lowest * (1 - reached)
        site.limit(f"{name}_excess", excess, self.after_step - base)
        return excess
