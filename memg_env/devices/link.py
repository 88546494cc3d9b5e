from typing import Self

from pydantic import model_validator

from memg_env.devices.base import Device
from memg_env.model.site import Site
from memg_env.parameters.field_types import Efficiency, Maximum, Name
from memg_env.utils.errors import InputError


class Link(Device):
    """Joins two carriers, one way at a time, as the converter between a DC and an AC side does.

        delivered = efficiency · sent, and delivered ≤ max_kw

    ## Fields
    - `carriers`: the two carriers. Under `control=`, a positive action sends from the first to the
      second.
    - `max_kw`: the most that arrives, in either direction; `inf` is no limit.
    - `efficiency`: the share of what is sent that arrives.
    """

    type = "link"
    sized_fields = ("max_kw",)

    carriers: tuple[Name, Name]
    max_kw: Maximum
    efficiency: Efficiency = 1.0

    @model_validator(mode="after")
    def _check_ends(self) -> Self:
        if self.carriers[0] == self.carriers[1]:
            raise InputError("carriers: should be two different ones")
        return self

    def lower(self, site: Site) -> None:
        one, other = self.carriers
        sent = -1 / self.efficiency
        forward = site.flow("forward", {one: sent, other: 1}, max_kw=self.max_kw)
        backward = site.flow("backward", {other: sent, one: 1}, max_kw=self.max_kw)
        site.switch(forward, backward)
        site.action(forward, backward, optional=True)
