from memg_env.devices.base import Device
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, NonNegative, Positive, Power, Price, Share
from memg_env.utils.errors import InputError


class Load(Device):
    """A demand that must be served, or else paid for at the penalty price.

        base demand = scale · demand_kw

    ## Fields
    - `carrier`: what it draws.
    - `demand_kw`: its power before any demand response. A number, a column or a time-of-use table.
    - `scale`: a factor on `demand_kw`.
    - `sale_price`: what its users pay the plant for each kWh of base demand. A number, a column or
      a time-of-use table.
    - `unserved_price`: its value of lost load, which is the cost of each kWh that is not served. In
      a shortage, the dearest load is served first. None is the plant's `penalty_price`.
    """

    type = "load"

    carrier: Name
    demand_kw: Power
    scale: NonNegative = 1.0
    sale_price: Price = 0.0
    unserved_price: Positive | None = None

    def base_kw(self, site: Site) -> Expr:
        return self.scale * site.power(self.demand_kw, "profile")

    def lower(self, site: Site) -> None:
        price = -site.price(self.sale_price, "sale_price")
        site.flow(
            "demand",
            {self.carrier: -1},
            max_kw=self.base_kw(site),
            price=price,
            fixed=True,
            demand=True,
        )
        if self.unserved_price is not None:
            site.unserved(self.carrier, self.unserved_price, list(responses_of(site, site.name)))


class Response(Device):
    """A programme that may lower a load by `down_share` of its base demand.

    ## Fields
    - `load`: the name of the `Load` that responds.
    - `down_share`: the largest share of that load's base demand that may be taken away in a step.
      Over all programmes on one load, these shares may add up to 1 at most.
    """

    load: Name
    down_share: Share

    def without_response(self) -> None:
        return None

    def base_demand(self, site: Site) -> tuple[str, Expr]:
        """The load's carrier, and its demand before any response."""
        load = site.device(self.load, Load)
        if (total := self.total_down_share(site)) > 1 + 1e-9:
            raise InputError(
                f"down_share of {' and '.join(responses_of(site, self.load))} adds up to "
                f"{total:g}, more than the whole of {self.load!r}"
            )
        return load.carrier, load.base_kw(site)

    def total_down_share(self, site: Site) -> float:
        """Of all the programmes on its load."""
        return sum(each.down_share for each in responses_of(site, self.load).values())


def responses_of(site: Site, load: str) -> dict[str, Response]:
    return {
        name: device
        for name, device in site.devices.items()
        if isinstance(device, Response) and device.load == load
    }
