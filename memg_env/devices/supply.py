from typing import Any, Self

from pydantic import model_validator

from memg_env.devices.base import Device
from memg_env.devices.energy_charge import EnergyCharge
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
      None is `max_kw` if exports are paid, by an `export_price` or by net metering, and else 0.
    - `efficiency`: that of a transformer between the meter and the carrier, in either direction.
    - `seller`: the name of another hub, which supplies the energy from its own carrier and is paid
      the price. With None, the energy comes from outside the plant.
    """

    type = "supply"

    carrier: Name
    price: Price
    max_kw: MaxPower
    export_price: Price = 0.0
    max_export_kw: MaxPower | None = None
    efficiency: Efficiency = 1.0
    seller: Name | None = None

    @model_validator(mode="after")
    def _check_export(self) -> Self:
        if self.export_price and self.max_export_kw is None and not self.max_kw:
            raise InputError("export_price: with max_kw = 0, it needs a max_export_kw")
        return self

    @property
    def hashed_fields(self) -> dict[str, Any]:
        """With the export limit that holds, and without one of 0, as commitments have hashed it."""
        limit = self._export_limit(is_paid=bool(self.export_price))
        fields = self.replace(max_export_kw=limit).fields
        return {name: value for name, value in fields.items() if limit or name != "max_export_kw"}

    def _export_limit(self, is_paid: bool) -> MaxPower:
        if self.max_export_kw is not None:
            return self.max_export_kw
        return self.max_kw if is_paid else 0.0

    def lower(self, site: Site) -> None:
        source = {}
        if self.seller is not None:
            if self.seller not in site.hubs:
                raise InputError(
                    f"seller: no other hub {self.seller!r}; {suggest(self.seller, site.hubs)}"
                )
            source = {site.carrier_of(self.seller, self.carrier): 1}
        max_kw = site.max_power(self.max_kw)
        price = site.price(self.price)
        carriers = {self.carrier: self.efficiency} | dict.fromkeys(source, -1.0)
        bought = site.flow("import", carriers, max_kw=max_kw, price=price)
        site.meter(bought, site.max_kw(bought))
        sold = None
        bill = price * bought
        is_netted = any(
            isinstance(each, EnergyCharge)
            and each.supply == site.name
            and each.surplus_price is not None
            for each in site.devices.values()
        )
        if self._export_limit(is_paid=bool(self.export_price) or is_netted):
            credit = -site.price(self.export_price, "export_price")
            if self.max_export_kw is not None:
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
