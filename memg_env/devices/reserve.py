from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, StrictBool, model_validator

from memg_env.devices.base import Device
from memg_env.devices.link import Link
from memg_env.devices.renewable import Curtailable
from memg_env.devices.shared_limit import SharedLimit
from memg_env.devices.storage import Storage
from memg_env.model.builder import Capacity
from memg_env.model.expr import Expr
from memg_env.model.primitives import Role
from memg_env.model.site import Site
from memg_env.parameters.field_types import Name, Number, Power, Share
from memg_env.utils.errors import InputError, suggest

# The price of missing reserve, as a share of the lowest penalty. Shedding a kW frees a few kW of
# headroom at most, so it never pays.
SHORTFALL_SHARE = 0.1


class Reserve(Device):
    """Spinning reserve: headroom that running units and stores must keep in every step.

        a unit's headroom = its full output · on − its output
        a store's headroom = charge + min(max_discharge_kw − discharge, its energy / duration_hours)
        Σ headroom + shortfall ≥ min_kw + load_share · demand + renewable_share · renewable output

    A store's energy is what it could still deliver after the step's discharge. The env holds the
    reserve before it follows requests, and starts units for it. It sheds no load for it. What it
    cannot hold is the shortfall, which costs a tenth of the penalty price.

    ## Fields
    - `carrier`: what is held in reserve.
    - `load_share`: the share of the carrier's demand, after any demand response.
    - `renewable_share`: the share of what renewables give, on this carrier or through a `Link`.
    - `min_kw`: a further amount. A number, a column or a time-of-use table.
    - `largest_unit`: whether the others' headroom must also cover the output of any one converter.
    - `duration_hours`: for how long a store must be able to deliver its headroom.
    - `providers`: the converters and stores that count. None is all that give the carrier.
    """

    type = "reserve"
    sized_fields = ("min_kw",)

    carrier: Name
    load_share: Share = 0.0
    renewable_share: Share = 0.0
    min_kw: Power = 0.0
    largest_unit: StrictBool = False
    duration_hours: Annotated[Number, Field(ge=0.01, le=168)] = 1.0
    providers: Annotated[tuple[Name, ...], Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check_required(self) -> Self:
        if not (self.load_share or self.renewable_share or self.min_kw or self.largest_unit):
            raise InputError("needs a load_share, renewable_share, min_kw or largest_unit")
        return self

    def lower(self, site: Site) -> None:
        units, stores = self._providers(site)
        if site.sources.is_as_given:
            self._check_possible(site, units, stores)
        name = f"{site.name}_capacity"  # a provider's own flow, so that it grows with its size
        capacity = {n: _unit_capacity(site.of(n), unit, name) for n, unit in units.items()}
        capacity |= {n: self._store_capacity(site.of(n), each, name) for n, each in stores.items()}
        output = {n: site.net_kw(self.carrier, n) for n in capacity}
        headroom = {n: capacity[n] - output[n] for n in capacity}

        # A kWh that a store need not deliver is headroom for 1 / duration_hours kW.
        share = SHORTFALL_SHARE * min(self.duration_hours / site.step_hours, 1.0)
        shortfall = site.violation("reserve_shortfall", share)
        if required_kw := self._required_kw(site):
            site.report("required_kw", required_kw)
            site.limit("held", required_kw, self._usable_kw(site, headroom, "held", {}) + shortfall)
        for unit in units if self.largest_unit else ():
            case, lost = f"without_{unit}", {unit: output[unit]}
            site.limit(case, output[unit], self._usable_kw(site, headroom, case, lost) + shortfall)

    def _providers(self, site: Site) -> tuple[dict[str, Capacity], dict[str, Storage]]:
        declared = {name: site.capacity_of(name, self.carrier) for name in _others(site)}
        units = {name: each for name, each in declared.items() if each}
        stores = {
            name: device
            for name, device in site.devices.items()
            if isinstance(device, Storage) and device.carrier == self.carrier
        }
        if not (possible := [*units, *stores]):
            raise InputError(f"carrier: no converter or store gives {self.carrier!r}")
        for name in (chosen := self.providers or possible):
            if name not in possible:
                raise InputError(
                    f"providers: no converter or store {name!r} gives {self.carrier!r}; "
                    f"{suggest(name, possible)}"
                )
        return (
            {name: each for name, each in units.items() if name in chosen},
            {name: each for name, each in stores.items() if name in chosen},
        )

    def _required_kw(self, site: Site) -> Expr:
        others = _others(site)
        demand_kw = -Expr.sum(
            site.share(flow, self.carrier) * Expr.symbol(flow.name)
            for name in others
            for flow in site.flows_of(name, self.carrier)
            if flow.role is Role.DEMAND
        )
        links = (each.carriers for each in others.values() if isinstance(each, Link))
        near = {self.carrier}.union(*(ends for ends in links if self.carrier in ends))
        renewable_kw = Expr.sum(
            site.net_kw(each.carrier, name)
            for name, each in others.items()
            if isinstance(each, Curtailable) and each.carrier in near
        )
        shares = self.load_share * demand_kw + self.renewable_share * renewable_kw
        return site.power(self.min_kw, "min_kw") + shares

    def _store_capacity(self, site: Site, store: Storage, name: str) -> Expr:
        discharge = site.symbol_of(f"{site.name}.discharge")
        above_kwh = site.symbol_of(f"{site.name}.energy_kwh") - store.min_kwh
        capacity = site.flow(name, {}, max_kw=site.max_kw(discharge))
        store.hold_to_discharge_limits(site, name, capacity)
        left_kwh = store.discharge_efficiency * above_kwh - discharge * site.step_hours
        site.limit(f"{name}_energy", (capacity - discharge) * self.duration_hours, left_kwh)
        return capacity

    def _usable_kw(
        self, site: Site, headroom: dict[str, Expr], case: str, lost: dict[str, Expr]
    ) -> Expr:
        """The headroom that gets through the shared limits, once the `lost` outputs have gone."""
        headroom = {name: kw for name, kw in headroom.items() if name not in lost}
        usable: dict[str, Expr] = {}
        for group, limit in site.devices.items():
            if not isinstance(limit, SharedLimit) or limit.carrier != self.carrier:
                continue
            members = limit.all_members(site.of(group))
            inside = [n for n in headroom if n in members or f"{n}.discharge" in members]
            if not inside or (room_kw := limit.room_out_kw(site.of(group))) is None:
                continue
            for name in (name for name in inside if name not in usable):
                most_kw = site.highest(headroom[name])
                usable[name] = site.flow(f"{case}_by_{name}", {}, max_kw=most_kw)
                site.limit(f"{case}_{name}_headroom", usable[name], headroom[name])
            room_kw += Expr.sum(kw for name, kw in lost.items() if name in members)
            site.limit(f"{case}_within_{group}", Expr.sum(usable[n] for n in inside), room_kw)
        return Expr.sum((headroom | usable).values())

    def _check_possible(
        self, site: Site, units: dict[str, Capacity], stores: dict[str, Storage]
    ) -> None:
        """Refuse a reserve that full stores and all units together hold in no training step."""
        if self.largest_unit and len(units) + len(stores) < 2:
            raise InputError("largest_unit: it takes a second converter or store to stand in")
        demand_kw: Any = 0.0
        other_kw: Any = 0.0  # what can serve the load without using up headroom
        most_kw = sum(min(map(site.highest, unit.full_kw)) for unit in units.values())
        for store in stores.values():
            kwh = store.discharge_efficiency * (store.max_kwh - store.min_kwh)
            lasting_kw = min(store.max_discharge_kw, kwh / self.duration_hours)
            most_kw += lasting_kw
            other_kw += max(min(store.max_discharge_kw, kwh / site.step_hours) - lasting_kw, 0.0)
        for name in _others(site).keys() - units.keys() - stores.keys():
            for flow in site.flows_of(name, self.carrier):
                kw = site.on_training_days(site.share(flow, self.carrier) * flow.max_kw)
                if flow.role is Role.DEMAND and (flow.fixed or np.max(kw) > 0):
                    demand_kw = demand_kw - kw
                else:
                    other_kw = other_kw + np.maximum(kw, 0)
        spare_kw = np.maximum(most_kw - np.maximum(demand_kw - other_kw, 0), 0)
        least_kw = site.on_training_days(site.power(self.min_kw, "min_kw"))
        needed_kw = least_kw + self.load_share * demand_kw
        if np.all(needed_kw > spare_kw):
            field = "min_kw" if np.all(least_kw > spare_kw) or not self.load_share else "load_share"
            raise InputError(
                f"{field}: the plant can never hold this reserve; it takes {np.min(needed_kw):.4g} "
                f"kW or more, and {', '.join([*units, *stores])} have {most_kw:.4g} kW in all, "
                "less the load that they serve"
            )


def _others(site: Site) -> dict[str, Device]:
    return {name: each for name, each in site.devices.items() if not isinstance(each, Reserve)}


def _unit_capacity(site: Site, unit: Capacity, name: str) -> Expr:
    first, *further = unit.full_kw
    if not further and site.is_decided(unit.on):
        return first * unit.on
    capacity = site.flow(name, {}, max_kw=site.highest(first))
    for k, full_kw in enumerate(unit.full_kw):
        site.limit(f"{name}_{k}", capacity, full_kw * unit.on)
    return capacity
