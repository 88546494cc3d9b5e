from memg_env.devices.base import Device
from memg_env.fields import Efficiency, Name, Power, Price
from memg_env.model.site import Site


class Supply(Device):
    """A connection to a grid or pipeline, which imports or exports in a step, never both.

    cost = (price · import − export_price · export) · dt

    Both are measured at the meter. A transformer of `efficiency` stands between it and the carrier.
    """

    type = "supply"

    carrier: Name
    price: Price
    max_kw: Power
    export_price: Price = 0.0
    max_export_kw: Power = 0.0
    efficiency: Efficiency = 1.0

    def lower(self, site: Site) -> None:
        max_kw, price = site.power(self.max_kw, "max_kw"), site.price(self.price)
        bought = site.flow("import", {self.carrier: self.efficiency}, max_kw=max_kw, price=price)
        site.meter(bought, max_kw)
        sold = None
        if self.max_export_kw:
            sold = site.flow(
                "export",
                {self.carrier: -1 / self.efficiency},
                max_kw=site.power(self.max_export_kw, "max_export_kw"),
                price=-site.price(self.export_price, "export_price"),
            )
            site.switch(bought, sold)
        site.action(bought, sold, optional=True)
