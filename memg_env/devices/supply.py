from memg_env.devices.base import Device
from memg_env.model.site import Site
from memg_env.parameters.field_types import Efficiency, MaxPower, Name, Price
from memg_env.utils.errors import InputError, suggest


class Supply(Device):
    """A connection to a grid or pipeline. In a step it imports or exports, never both.

        cost = (price · import − export_price · export) · dt

    Prices and limits apply at the meter. The env dispatches it; under `control=`, a positive action
    imports and a negative one exports.

    ## Fields
    - `carrier`: what it supplies.
    - `price`: paid for each kWh imported. A number, a column or a time-of-use table.
    - `max_kw`: the largest import; `inf` is no limit. A number, a column or a time-of-use table.
    - `export_price`: earned for each kWh exported. A number, a column or a time-of-use table.
    - `max_export_kw`: the largest export; 0 allows none. A number, a column or a time-of-use table.
    - `efficiency`: that of a transformer between the meter and the carrier, in either direction.
    - `seller`: the name of another hub, which supplies the energy from its own carrier and is paid
      the price. With None, the energy comes from outside the plant.
    """

    type = "supply"

    carrier: Name
    price: Price
    max_kw: MaxPower
    export_price: Price = 0.0
    max_export_kw: MaxPower = 0.0
    efficiency: Efficiency = 1.0
    seller: Name | None = None

    def lower(self, site: Site) -> None:
        source = {}
        if self.seller is not None:
            if self.seller not in site.hubs:
                raise InputError(
                    f"seller: no other hub {self.seller!r}; {suggest(self.seller, site.hubs)}"
                )
            source = {site.carrier_of(self.seller, self.carrier): 1}
        max_kw, price = site.max_power(self.max_kw), site.price(self.price)
        carriers = {self.carrier: self.efficiency} | dict.fromkeys(source, -1.0)
        bought = site.flow("import", carriers, max_kw=max_kw, price=price)
        site.meter(bought, site.max_kw(bought))
        sold, bill = None, price * bought
        if self.max_export_kw:
            credit = -site.price(self.export_price, "export_price")
            max_kw = site.max_power(self.max_export_kw, "max_export_kw")
            sold = site.flow(
                "export",
                {self.carrier: -1 / self.efficiency, **source},
                max_kw=max_kw,
                price=credit,
            )
            site.switch(bought, sold)
            site.meter_export(sold, site.max_kw(sold))
            bill += credit * sold
        site.action(bought, sold, optional=True)
        site.connect(self.carrier, bought - (sold or 0))
        if self.seller is not None:
            site.pay(self.seller, bill)
            site.connect(site.carrier_of(self.seller, self.carrier), (sold or 0) - bought)
