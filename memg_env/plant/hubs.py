"""Several hubs in one plant, and the trade between them."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import Field, StrictBool, StrictInt, model_validator

from memg_env.devices.base import Device, build_devices
from memg_env.model.site import Site
from memg_env.parameters.field_types import Efficiency, MaxPower, Name, Parameters, Price
from memg_env.utils.errors import InputError, suggest

POOL = "pool"


class Hub(Parameters):
    """A party with devices and carriers of its own. Their names take the hub's as a prefix.

    ## Fields
    - `devices`: its devices by name, as in a `Plant`.
    - `bus`: the number of the feeder's bus at which it is connected. It may be None only without a
      feeder.
    - `power_factor`: the cos φ of what it draws from the feeder; at 1 it draws no reactive power.
    - `contracts`: other hubs' devices whose costs are paid to this hub, each as "HUB.DEVICE". They
      show in `Plant.accounts`.
    """

    devices: Annotated[dict[str, Device], Field(min_length=1)]
    bus: StrictInt | None = None
    power_factor: Efficiency = 1.0
    contracts: tuple[str, ...] = ()

    @model_validator(mode="before")
    @classmethod
    def _build_devices(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return build_devices(fields)


class Trading(Parameters):
    """Trade between hubs. In a step, each may buy from or sell to the others; the payments cancel.

    ## Fields
    - `price`: what the buyer pays the seller for each kWh. A number, a column or a time-of-use
      table.
    - `max_kw`: the most that each hub may buy or sell. A number, a column or a time-of-use table.
    - `carrier`: what is traded.
    - `efficiency`: the share that passes each hub's connection. A traded kWh passes two, the
      seller's and the buyer's; the price and the limit apply between them.
    - `enabled`: False turns the trade off and keeps these terms.
    """

    price: Price
    max_kw: MaxPower
    carrier: Name = "electricity"
    efficiency: Efficiency = 1.0
    enabled: StrictBool = True

    def lower(self, site: Site) -> None:
        """Lowers one hub's side."""
        pool = site.carrier_of(POOL, self.carrier)
        price = site.price(self.price)
        max_kw = site.max_power(self.max_kw)
        bought = site.flow(
            "bought",
            {self.carrier: self.efficiency, pool: -1},
            max_kw=max_kw,
            price=price,
            reluctant=True,
        )
        sold = site.flow(
            "sold", {self.carrier: -1 / self.efficiency, pool: 1}, max_kw=max_kw, price=-price
        )
        site.switch(bought, sold)
        site.connect(self.carrier, bought - sold)


def scopes_of(hubs: Mapping[str, Hub], trading: Trading | None) -> dict[str, dict[str, Any]]:
    """Each hub's devices, with its side of the trade as one more."""
    devices = [f"{name}.{device}" for name, hub in hubs.items() for device in hub.devices]
    scopes: dict[str, dict[str, Any]] = {}
    for name, hub in hubs.items():
        if not name or "." in name or name in (POOL, "feeder"):
            raise InputError(f"hubs: {name!r} cannot be a hub's name; choose a word without a dot")
        for contract in hub.contracts:
            if contract not in devices:
                hint = suggest(contract, devices)
                raise InputError(f"hubs.{name}: contracts: no device {contract!r}; {hint}")
        scopes[name] = dict(hub.devices)
        if trading is not None and trading.enabled:
            if "trade" in hub.devices:
                raise InputError(f"hubs.{name}: with [trading], no device may be called 'trade'")
            scopes[name]["trade"] = trading
    return scopes
