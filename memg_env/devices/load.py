from memg_env.devices.base import Device
from memg_env.errors import InputError
from memg_env.fields import Name, Power, Share
from memg_env.model.expr import Expr
from memg_env.model.site import Site


class Load(Device):
    """A demand that must be served, or paid for at the penalty price."""

    type = "load"

    carrier: Name
    demand_kw: Power

    def lower(self, site: Site) -> None:
        demand_kw = site.power(self.demand_kw, "profile")
        site.flow("demand", {self.carrier: -1}, max_kw=demand_kw, fixed=True, demand=True)


class Response(Device):
    """A programme that may lower a load by `down_share` of its base demand."""

    load: Name
    down_share: Share

    def base_demand(self, site: Site) -> tuple[str, Expr]:
        """The load's carrier, and its demand before any response."""
        load = site.device(self.load, Load)
        shares = {
            name: device.down_share
            for name, device in site.devices.items()
            if isinstance(device, Response) and device.load == self.load
        }
        if sum(shares.values()) > 1 + 1e-9:
            raise InputError(
                f"down_share of {' and '.join(shares)} adds up to {sum(shares.values()):g}, "
                f"more than the whole of {self.load!r}"
            )
        return load.carrier, site.power(load.demand_kw, "profile")
