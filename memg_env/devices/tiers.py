"""A price that changes at thresholds of a period's total, or of its peak."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from memg_env.model.expr import ZERO, Expr
from memg_env.model.site import Site
from memg_env.utils.errors import InputError


def check_order(thresholds: Sequence[float], field: str) -> None:
    if any(low >= high for low, high in pairwise(thresholds)):
        raise InputError(f"tiers: each {field} must be higher than the one before")


@dataclass(frozen=True)
class Total:
    """A quantity that starts anew in each period, with bounds that no action can break."""

    after_step: Expr
    goes_on: Expr
    unit: str
    size: float  # scales the observation
    lowest: float
    highest: float
    most_rise: float  # in a step
    most_fall: float = 0.0

    def negated(self) -> "Total":
        bounds = -self.highest, -self.lowest, self.most_fall, self.most_rise
        return Total(-self.after_step, self.goes_on, self.unit, self.size, *bounds)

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
        """Paid as it arises, and paid back if the total falls again. That takes no binary."""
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
        """Paid back in the period's last step, so that only this one has a binary to decide."""
        ends = 1 - self.goes_on
        reached = site.flow(f"{name}_reached", {}, max_kw=ends, binary=True)
        excess = site.flow(f"{name}_rebated", {}, max_kw=ends * self.highest, unit=self.unit)
        site.limit(f"{name}_if_reached", excess, self.highest * reached)
        base = threshold * reached + self.lowest * (1 - reached)
        site.limit(f"{name}_excess", excess, self.after_step - base)
        return excess
