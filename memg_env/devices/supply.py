from memg_env.devices.base import Device
from memg_env.fields import Name, Power, Price
from memg_env.model.site import Site


class Supply(Device):
    """A connection to a grid or pipeline, which imports or exports in a step, never both.

    cost = (price · import − export_price · export) · dt
    """

    type = "supply"

    carrier: Name
    price: Price
    max_kw: Power
    export_price: Price = 0.0
    max_export_kw: Power = 0.0

    def lower(self, site: Site) -> None:
        bought = site.flow(
            "import",
            {self.carrier: 1},
            max_kw=site.power(self.max_kw),
            price=site.price(self.price),
        )
        sold = None
        if self.max_export_kw:
            sold = site.flow(
                "export",
                {self.carrier: -1},
                max_kw=site.power(self.max_export_kw),
                price=-site.price(self.export_price, "export_tariff"),
            )
            site.switch(bought, sold)
        site.action(bought, sold, optional=True)
