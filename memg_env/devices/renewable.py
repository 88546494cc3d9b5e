from abc import abstractmethod
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from memg_env.devices.base import Device
from memg_env.errors import InputError
from memg_env.fields import Efficiency, Name, NonNegative, Number, Positive, Power
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.model.sources import Series


class Curtailable(Device):
    """0 ≤ output ≤ available, at the cost curtailment_price · (available − output) · dt."""

    carrier: Name
    curtailment_price: NonNegative = 0.0

    @abstractmethod
    def available(self, site: Site) -> Expr: ...

    def lower(self, site: Site) -> None:
        available_kw = self.available(site)
        output = site.flow("output", {self.carrier: 1}, max_kw=available_kw)
        if self.curtailment_price:
            site.charge("curtailment", self.curtailment_price * (available_kw - output))


class Renewable(Curtailable):
    """A source whose available power is given, as scale · available_kw."""

    type = "renewable"
    sized_fields = ("scale",)

    available_kw: Power
    scale: NonNegative = 1.0

    def available(self, site: Site) -> Expr:
        return self.scale * site.power(self.available_kw, "available_kw", sampled=True)


class PV(Curtailable):
    """Panels under irradiance G in W/m² and air temperature T in °C.

    cell = T + G · (noct_c − 20) / 800
    available = rated_kw · derating · G / 1000 · (1 + temperature_coefficient · (cell − 25))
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
    """A turbine in wind of speed v = speed · hub_factor, in m/s.

    available = rated_kw · ((v − cut_in) / (rated_speed − cut_in))ⁿ, with n = 1 or 3

    It gives rated_kw from rated_speed on, and nothing below cut_in or above cut_out.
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
