import numpy as np
from pydantic import StrictBool

from memg_env.devices.load import Load, Response
from memg_env.model.corridor import Corridor, DemandProfile
from memg_env.model.expr import ZERO, Expr
from memg_env.model.site import Site
from memg_env.model.sources import NOT_YET_ISSUED, Series
from memg_env.parameters.field_types import NonNegative, Positive, Price, Share
from memg_env.utils.errors import InputError

TYPICAL_SHIFT_HOURS = 6


class Shift(Response):
    """Moves load within a day. A positive action raises the load, and a negative one lowers it.

    By the end of each day, as much energy must have been raised as lowered:

        raised ≤ up_share · base demand, and lowered ≤ down_share · base demand
        advanced' = advanced + (raised − lowered) · dt, with the target 0 at the end of each day
        cost = price · lowered · dt

    ## Fields
    - `up_share`: the largest rise in a step, as a share of the base demand.
    - `price`: paid for each kWh by which the action lowers the load. A number, a column or a
      time-of-use table.
    - `guarded`: whether the shifted energy is kept to what the rest of the day can take back, in
      the env and the oracle alike. Unless the load is published, that rests on a cautious estimate
      of its demand, and the day's last step settles what is left. Without the guard, the agent pays
      the penalty price for what it leaves unsettled.
    """

    type = "shift"

    up_share: Share
    price: Price
    guarded: StrictBool = True

    def shares(self, site: Site) -> tuple[Expr, Expr, Expr]:
        """Of base demand: how far it is moved anyway, and may further be raised and lowered."""
        return ZERO, Expr.of(self.up_share), Expr.of(self.down_share)

    def lower(self, site: Site) -> None:
        carrier, base_kw = self.base_demand(site)
        shares = self.shares(site)
        forced_kw, up_kw, down_kw = (share * base_kw for share in shares)
        if corridor := self._corridor(site, base_kw, *shares):
            up_kw += Expr.symbol(corridor.late_rise)
            down_kw += Expr.symbol(corridor.late_fall)
        raised = site.flow("raised", {carrier: -1}, max_kw=up_kw, demand=True)
        lowered = site.flow(
            "lowered", {carrier: 1}, max_kw=down_kw, price=site.price(self.price), demand=True
        )
        if forced_kw:
            site.flow("forced", {carrier: -1}, max_kw=forced_kw, fixed=True, demand=True)
        advanced = site.stock(
            "advanced_kwh",
            size=max(self.up_share, self.down_share) * base_kw * TYPICAL_SHIFT_HOURS,
            target=0.0,
            daily=True,
            guarded=self.guarded,
        )
        site.update(advanced, advanced + (forced_kw + raised - lowered) * site.step_hours)
        site.settle(advanced, may_exceed=corridor is not None, corridor=corridor)
        site.switch(raised, lowered)
        site.action(raised, lowered)

    def _corridor(
        self, site: Site, base_kw: Expr, forced: Expr, up: Expr, down: Expr
    ) -> Corridor | None:
        """None where the guard may read the rest of the day, or has nothing to guard."""
        sources = site.sources
        load = site.device(self.load, Load)
        values, is_published = sources.read(load.demand_kw, minimum=0)
        is_known = is_published and sources.is_issued_for_whole_days(load.demand_kw)
        if is_known or not self.guarded or not base_kw:
            return None
        days_kw = load.scale * values[sources.training_rows].reshape(-1, site.day_steps)
        return Corridor(
            stock=site.symbol("advanced_kwh").name,
            demand_kw=base_kw,
            up_share=up + forced,
            down_share=down - forced,
            spare_share=self.down_share / (self.total_down_share(site) or 1) - self.down_share,
            profile=DemandProfile.fit(days_kw) if sources.has_held_out_days else None,
            late_rise=site.timetable("late_rise_kw", 0.0).name,
            late_fall=site.timetable("late_fall_kw", 0.0).name,
        )


class TariffShift(Shift):
    """A `Shift` that a time-of-use tariff sets off, and that the agent may add to.

        r = 1 − tariff / reference_price

    Where r > 0, the load is raised by at least the share `up_elasticity · r`, and is never lowered.
    Where r < 0, it is lowered by at least the share `down_elasticity · |r|`, and is never raised.
    The action can only go further the same way. Together they stay within `up_share` and
    `down_share`.

    ## Fields
    - `tariff`: the price per kWh that the load's users see. It is not billed here, and must be
      published if the shift is guarded. A number, a column or a time-of-use table.
    - `reference_price`: the price per kWh at which no load moves by itself.
    - `up_elasticity`: how strongly a low tariff raises the load. At 0.2, a tariff that is 10% below
      the reference raises it by 2%.
    - `down_elasticity`: how strongly a high tariff lowers the load, also as a positive number.
    """

    type = "tariff_shift"

    tariff: Price
    reference_price: Positive
    up_elasticity: NonNegative
    down_elasticity: NonNegative
    price: Price = 0.0

    def shares(self, site: Site) -> tuple[Expr, Expr, Expr]:
        prices, published = site.sources.read(self.tariff, published_by_default=True)
        if self.guarded and not published:
            raise InputError("tariff: must be published, or the shift not guarded")
        if self.guarded and not site.sources.is_issued_for_whole_days(self.tariff):
            raise InputError(f"tariff: {NOT_YET_ISSUED}, or set guarded = false")
        discount = 1 - prices / self.reference_price
        elasticity = np.where(discount > 0, self.up_elasticity, self.down_elasticity)
        forced = (elasticity * discount).clip(-self.down_share, self.up_share)
        up = (self.up_share - forced) * (discount >= 0)
        down = (self.down_share + forced) * (discount <= 0)
        return (
            site.derived("forced_share", Series(forced, published)),
            site.derived("up_share", Series(up, published)),
            site.derived("down_share", Series(down, published)),
        )
