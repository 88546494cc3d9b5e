from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.devices.load import Response, responses_of
from memg_env.model.builder import SHORTFALL_PENALTIES
from memg_env.model.expr import Expr
from memg_env.model.primitives import Role
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, Power
from memg_env.utils.errors import InputError, suggest


class SharedLimit(Device):
    """A limit on the net power of a group of devices, such as a hybrid inverter's or a cable's.

        −max_in_kw ≤ Σ what the members put into the carrier ≤ max_out_kw

    Power that passes between members does not count. A load among them goes unserved before the
    limit is exceeded. What a unit's own rules force beyond it is an overload, which costs ten times
    the highest penalty.

    ## Fields
    - `carrier`: what is limited.
    - `members`: the names of devices, of single flows such as "battery.charge", or of other shared
      limits, which stand for their own members. A load brings its demand response along.
    - `max_out_kw`: the most that the group gives. A number, a column or a time-of-use table. None
      is no limit.
    - `max_in_kw`: likewise, the most that it takes.
    """

    type = "shared_limit"
    sized_fields = ("max_out_kw", "max_in_kw")

    carrier: Name
    members: Annotated[tuple[Name, ...], Field(min_length=1)]
    max_out_kw: Power | None = None
    max_in_kw: Power | None = None

    @model_validator(mode="after")
    def _check_limited(self) -> Self:
        if self.max_out_kw is None and self.max_in_kw is None:
            raise InputError("needs max_out_kw, max_in_kw or both")
        return self

    def lower(self, site: Site) -> None:
        members = self.all_members(site)
        for member in members:
            if not site.flows_of(member, self.carrier):
                raise InputError(f"members: {member!r} neither gives nor takes {self.carrier!r}")
            self._shed_apart(site, member)
        net_kw = site.net_kw(self.carrier, *members)
        site.report("net_kw", net_kw)
        overload = site.violation("overload", SHORTFALL_PENALTIES)
        if (room_kw := self.room_out_kw(site)) is not None:
            site.limit("out", 0, room_kw)
        if self.max_in_kw is not None:
            site.limit("in", -net_kw, site.max_power(self.max_in_kw, "max_in_kw") + overload)

    def room_out_kw(self, site: Site) -> Expr | None:
        """How much more the group could give; None for any amount."""
        if self.max_out_kw is None:
            return None
        net_kw = site.net_kw(self.carrier, *self.all_members(site))
        return site.max_power(self.max_out_kw, "max_out_kw") + site.symbol("overload") - net_kw

    def all_members(self, site: Site) -> list[str]:
        """The devices and flows, with those of nested groups and the loads' responses."""
        return list(dict.fromkeys(self._nested(site, (site.name,))))

    def _nested(self, site: Site, groups: tuple[str, ...]) -> Iterator[str]:
        """`groups` are this one, and those that it is in."""
        for member in self.members:
            if (device := member.partition(".")[0]) not in site.devices:
                raise InputError(f"members: no device {device!r}; {suggest(device, site.devices)}")
            if member in groups:
                raise InputError(f"members: {member!r} would be a member of itself")
            if isinstance(group := site.devices.get(member), SharedLimit):
                yield from group._nested(site, (*groups, member))
            else:
                yield member
                yield from responses_of(site, member)

    def _shed_apart(self, site: Site, member: str) -> None:
        """Give a load an unserved flow of its own, as the carrier's is outside the group."""
        if member not in site.devices or isinstance(site.devices[member], Response):
            return
        is_load = any(flow.role is Role.DEMAND for flow in site.flows_of(member, self.carrier))
        if is_load and not site.of(member).has("unserved"):
            site.of(member).unserved(self.carrier, None, list(responses_of(site, member)))
