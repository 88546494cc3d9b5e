from memg_env.devices.base import Device
from memg_env.fields import Name, Power
from memg_env.model.site import Site


class Renewable(Device):
    """A free source that can be curtailed: 0 ≤ output ≤ available_kw."""

    type = "renewable"

    carrier: Name
    available_kw: Power

    def lower(self, site: Site) -> None:
        site.flow("output", {self.carrier: 1}, max_kw=site.power(self.available_kw, sampled=True))
