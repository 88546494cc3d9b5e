from typing import Annotated

from pydantic import Field

from memg_env.devices.load import Response
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Count, Maximum, NonNegative


class Interruptible(Response):
    """Load that the env interrupts when that is cheapest. The agent has no action for it.

        cut ≤ max_kw, and cut ≤ down_share · base demand
        cost = (quadratic_price · cut² + price · cut) · dt

    The square is made linear in pieces, in the env and the oracle alike. That overstates the cost
    by at most `quadratic_price · (max_kw / pieces)² / 4` an hour.

    ## Fields
    - `max_kw`: the largest cut; `inf` leaves only `down_share` to limit it.
    - `price`: paid for each kWh that is cut.
    - `quadratic_price`: paid per kW² and hour, so that deep cuts cost more for each kWh.
    - `pieces`: how many straight pieces of equal width stand for the square.
    """

    type = "interruptible"

    max_kw: Annotated[Maximum, Field(gt=0)]
    price: NonNegative
    quadratic_price: NonNegative = 0.0
    pieces: Annotated[Count, Field(ge=1, le=1000)] = 8

    def lower(self, site: Site) -> None:
        carrier, base_kw = self.base_demand(site)
        width_kw = site.effective(self.max_kw, self.down_share * base_kw) / self.pieces
        pieces = [
            site.flow(f"piece_{k}", {carrier: 1}, max_kw=width_kw, demand=True)
            for k in range(self.pieces)
        ]
        site.limit("share", Expr.sum(pieces), self.down_share * base_kw)
        site.report("cut_kw", Expr.sum(pieces))
        slopes = (
            self.price + self.quadratic_price * width_kw * (2 * k + 1) for k in range(self.pieces)
        )
        site.charge("cut", Expr.sum(slope * kw for slope, kw in zip(slopes, pieces, strict=True)))
