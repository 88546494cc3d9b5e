from typing import Annotated, Self

from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.errors import InputError
from memg_env.fields import Efficiency, Maximum, Name, NonNegative, Number
from memg_env.model.expr import UNLIMITED
from memg_env.model.site import Site


class Storage(Device):
    """A store that charges (action > 0) or discharges (action < 0), and ends where it began.

    E' = (1 − loss_per_hour)^dt · E + (η_charge · charge − discharge / η_discharge) · dt
    cost = throughput_price · (charge + discharge) · dt

    Both powers are measured at the carrier.
    """

    type = "storage"
    sized_fields = ("max_kwh", "min_kwh", "initial_kwh", "max_charge_kw", "max_discharge_kw")

    carrier: Name
    max_kwh: Maximum
    min_kwh: NonNegative = 0.0
    initial_kwh: NonNegative
    max_charge_kw: Maximum
    max_discharge_kw: Maximum
    charge_efficiency: Efficiency
    discharge_efficiency: Efficiency
    loss_per_hour: Annotated[Number, Field(ge=0, lt=1)] = 0.0
    throughput_price: NonNegative = 0.0

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.min_kwh > self.max_kwh:
            raise InputError(f"min_kwh ({self.min_kwh:g}) is above max_kwh ({self.max_kwh:g})")
        if not self.min_kwh <= self.initial_kwh <= self.max_kwh:
            raise InputError(
                f"initial_kwh ({self.initial_kwh:g}) must lie between "
                f"min_kwh ({self.min_kwh:g}) and max_kwh ({self.max_kwh:g})"
            )
        return self

    def lower(self, site: Site) -> None:
        dt, wear = site.step_hours, self.throughput_price
        charge = site.flow("charge", {self.carrier: -1}, max_kw=self.max_charge_kw, price=wear)
        discharge = site.flow(
            "discharge", {self.carrier: 1}, max_kw=self.max_discharge_kw, price=wear
        )
        energy = site.stock(
            "energy_kwh",
            size=self.max_kwh,
            initial=self.initial_kwh,
            minimum=self.min_kwh,
            maximum=min(self.max_kwh, UNLIMITED),
            target=self.initial_kwh,
        )
        net_kw = self.charge_efficiency * charge - discharge / self.discharge_efficiency
        retention = (1 - self.loss_per_hour) ** dt
        site.update(energy, retention * energy + net_kw * dt)
        top_up_kw = self.min_kwh * (1 - retention) / (self.charge_efficiency * dt)
        if top_up_kw > self.max_charge_kw:
            raise InputError(f"max_charge_kw: holding min_kwh against the loss takes {top_up_kw:g}")
        if top_up_kw:
            site.backstop(self.carrier)
        site.switch(charge, discharge)
        site.action(charge, discharge)
