from abc import abstractmethod
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from memg_env.devices.base import Device
from memg_env.devices.outages import availability
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Efficiency, Name, NonNegative, Number, Positive, Power
from memg_env.utils.errors import InputError


class Curtailable(Device):
    """A source that gives any output up to what is available.

        cost = curtailment_price · (available − output) · dt

    ## Fields
    - `carrier`: what it feeds.
    - `curtailment_price`: paid for each kWh that is available and not used.
    """

    carrier: Name
    curtailment_price: NonNegative = 0.0

    @abstractmethod
    def available(self, site: Site) -> Expr: ...

    def lower(self, site: Site) -> None:
        available_kw = self.available(site)
        output = site.flow("output", {self.carrier: 1}, max_kw=available_kw)
        if self.curtailment_price:
            unused_kw = available_kw * availability(site) - output
            site.charge("curtailment", self.curtailment_price * unused_kw)


class Renewable(Curtailable):
    """A source whose available power is given. The env uses as much of it as pays.

        0 ≤ output ≤ scale · available_kw

    ## Fields
    - `available_kw`: the power that it could give. A number, a column or a time-of-use table.
    - `scale`: a factor on `available_kw`, such as the installed kW where the column is for 1 kW.
    """

    type = "renewable"
    sized_fields = ("scale",)

    available_kw: Power
    scale: NonNegative = 1.0

    def available(self, site: Site) -> Expr:
        return self.scale * site.power(self.available_kw, "available_kw", sampled=True)


class PV(Curtailable):
    """Solar panels, whose available power follows from the weather. The env may curtail them.

        cell = temperature + irradiance · (noct_c − 20) / 800
        warmth factor = 1 + temperature_coefficient · (cell − 25)
        available = rated_kw · derating · irradiance / 1000 · warmth factor

    ## Fields
    - `rated_kw`: the power at 1,000 W/m² with cells at 25 °C.
    - `irradiance`: the column of irradiance on the panels, in W/m².
    - `temperature`: the air's temperature in °C, as a number or a column.
    - `derating`: the share of the power that is left after losses, as in the wiring and the
      inverter.
    - `temperature_coefficient`: the relative change of power for each kelvin by which the cells are
      warmer.
    - `noct_c`: the nominal operating cell temperature, which the cells reach at 800 W/m² in air of
      20 °C.
    """

    type = "pv"
    sized_fields = ("rated_kw",)

    rated_kw: NonNegative
    irradiance: Name
    temperature: Name | Number = 25.0
    derating: Efficiency = 1.0
    temperature_coefficient: Number = -0.004
    noct_c: Number = 45.0

    def available(self, site: Site) -> Expr:
        sun = site.sources.read(self.irradiance, minimum=0)
        air = site.sources.read(self.temperature)
        cell_c = air.values + sun.values * (self.noct_c - 20) / 800
        share = (
            self.derating * sun.values / 1000 * (1 + self.temperature_coefficient * (cell_c - 25))
        )
        series = Series(share.clip(min=0), sun.published and air.published)
        return self.rated_kw * site.derived("available_share", series, sampled=True)


class Wind(Curtailable):
    """A wind turbine, whose available power follows from the wind. The env may curtail it.

        v = speed · hub_factor
        available = rated_kw · ((v − cut_in) / (rated_speed − cut_in))ⁿ, up to rated_kw

    ## Fields
    - `rated_kw`: its full power.
    - `speed`: the column of measured wind speed, in m/s.
    - `hub_factor`: the speed at the turbine's hub, as a multiple of the measured one.
    - `cut_in`: the speed in m/s below which it gives nothing.
    - `rated_speed`: the speed in m/s from which it gives `rated_kw`.
    - `cut_out`: the speed in m/s above which it shuts down.
    - `curve`: "cubic" for n = 3, or "linear" for n = 1.
    """

    type = "wind"
    sized_fields = ("rated_kw",)

    rated_kw: NonNegative
    speed: Name
    hub_factor: Positive = 1.0
    cut_in: NonNegative = 3.0
    rated_speed: Positive = 12.0
    cut_out: Positive = 25.0
    curve: Literal["linear", "cubic"] = "cubic"

    @model_validator(mode="after")
    def _check_speeds(self) -> Self:
        if not self.cut_in < self.rated_speed <= self.cut_out:
            raise InputError("rated_speed must lie above cut_in, and not above cut_out")
        return self

    def available(self, site: Site) -> Expr:
        wind = site.sources.read(self.speed, minimum=0)
        speed = wind.values * self.hub_factor
        rise = ((speed - self.cut_in) / (self.rated_speed - self.cut_in)).clip(0, 1)
        share = np.where(speed > self.cut_out, 0.0, rise ** (3 if self.curve == "cubic" else 1))
        series = Series(share, wind.published)
        return self.rated_kw * site.derived("available_share", series, sampled=True)
