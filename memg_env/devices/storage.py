from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.model.end_prices import StoreEnd
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Efficiency, Maximum, Name, NonNegative, Number
from memg_env.parameters.lookup_tables import minute_of_day
from memg_env.utils.errors import InputError


class Storage(Device):
    """A store of any carrier. A positive action charges it, and a negative one discharges it.

    Both powers are measured at the carrier. With E for its level in kWh:

        net = charge_efficiency · charge − discharge / discharge_efficiency
        E' = (1 − loss_per_hour)^dt · E + net · dt
        cost = throughput_price · (charge + discharge) · dt, and − end price · (last E − first E)

    The env clips requests so that the due levels, and any end level, stay within reach.

    ## Fields
    - `carrier`: what it stores.
    - `max_kwh`: its highest level; `inf` is no limit.
    - `min_kwh`: its lowest level.
    - `initial_kwh`: its level when an episode begins.
    - `max_charge_kw`: the most that it draws; `inf` is no limit.
    - `max_discharge_kw`: the most that it gives; `inf` is no limit.
    - `charge_efficiency`: the share of what it draws that is stored.
    - `discharge_efficiency`: the share of what leaves the store that reaches the carrier.
    - `loss_per_hour`: the share of its level that it loses in an hour.
    - `throughput_price`: paid for each kWh charged, and for each kWh discharged. A `Wear` of this
      store replaces it.
    - `end`: where an episode leaves it. "priced" is anywhere: a kWh less than it began with costs
      what it would take to make up, and a kWh more earns what it would save. "free" is anywhere, at
      no price. "exact" is at `end_kwh`, and "at_least" is there or above.
    - `end_kwh`: the level that "exact" and "at_least" refer to. None is `initial_kwh`. Given
      without `end`, it makes that "exact".
    - `end_price`: earned for each kWh by which it ends above its first level, and paid for each kWh
      below, in place of the prices that follow from the plant. It cannot go with "exact".
    - `due_kwh`: the least levels at times on the wall clock, each day, as in `{"07:00": 40}`. With
      None, nothing is due.
    """

    type = "storage"
    sized_fields = (
        *("max_kwh", "min_kwh", "initial_kwh", "end_kwh", "due_kwh"),
        *("max_charge_kw", "max_discharge_kw"),
    )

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
    end: Literal["priced", "free", "exact", "at_least"] = "priced"
    end_kwh: NonNegative | None = None
    end_price: Number = 0.0
    due_kwh: dict[str, NonNegative] | None = None

    @model_validator(mode="before")
    @classmethod
    def _end_at_a_stated_level(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields if fields.get("end_kwh") is None else {"end": "exact", **fields}

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.min_kwh > self.max_kwh:
            raise InputError(f"min_kwh ({self.min_kwh:g}) is above max_kwh ({self.max_kwh:g})")
        levels = {"initial_kwh": self.initial_kwh, "end_kwh": self.end_kwh}
        levels |= {f"due_kwh at {time}": kwh for time, kwh in (self.due_kwh or {}).items()}
        for field, kwh in levels.items():
            if kwh is not None and not self.min_kwh <= kwh <= self.max_kwh:
                raise InputError(
                    f"{field} ({kwh:g}) must lie between "
                    f"min_kwh ({self.min_kwh:g}) and max_kwh ({self.max_kwh:g})"
                )
        if self._target_kwh is None and self.end_kwh is not None:
            raise InputError(
                f'end_kwh has no effect with end = "{self.end}"; drop it, or use "at_least"'
            )
        if self.end == "exact" and self.end_price:
            raise InputError('end_price needs end = "priced", "free" or "at_least"')
        return self

    @property
    def hashed_fields(self) -> dict[str, Any]:
        return with_end_as_hashed(self)

    def in_cycles(self, was_unbroken: bool) -> Self:
        return self.replace(end="exact") if self.end == "priced" and not self.end_price else self

    @property
    def _target_kwh(self) -> float | None:
        if self.end in ("priced", "free"):
            return None
        return self.initial_kwh if self.end_kwh is None else self.end_kwh

    def lower(self, site: Site) -> None:
        devices = (each for each in site.devices.values() if isinstance(each, Device))
        is_replaced = any(each.replaces_price_of(site.name) for each in devices)
        wear = 0.0 if is_replaced else self.throughput_price
        dt = site.step_hours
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
            target=self._target_kwh,
        )
        net_kw = self.charge_efficiency * charge - discharge / self.discharge_efficiency
        retention = (1 - self.loss_per_hour) ** dt
        site.update(energy, retention * energy + net_kw * dt)
        due_kwh = self._due_levels(site)
        site.settle(
            energy,
            may_exceed=self.end == "at_least",
            end_price=self._end_price(site, charge, discharge),
            due=_as_input(site, due_kwh) if self.due_kwh else ZERO,
        )
        top_up_kw = self.min_kwh * (1 - retention) / (self.charge_efficiency * dt)
        if top_up_kw > self.max_charge_kw:
            raise InputError(f"max_charge_kw: holding min_kwh against the loss takes {top_up_kw:g}")
        if top_up_kw:
            site.backstop(self.carrier)
        if self.end_kwh is not None or self.due_kwh:
            self._check_reachable(site, retention, due_kwh)
        site.switch(charge, discharge)
        site.action(charge, discharge)

    def _end_price(self, site: Site, charge: Expr, discharge: Expr) -> float | StoreEnd:
        if self.end != "priced" or self.end_price:
            return self.end_price
        gain_kw = self.charge_efficiency * self.max_charge_kw
        return StoreEnd(
            names=(site.symbol("shortfall_price").name, site.symbol("surplus_price").name),
            carrier=site.own_carrier(self.carrier),
            flows=(charge.name, discharge.name),
            efficiencies=(self.charge_efficiency, self.discharge_efficiency),
            hours=(self.initial_kwh - self.min_kwh) / gain_kw if gain_kw else 24.0,
        )

    def _due_levels(self, site: Site) -> np.ndarray:
        """For each row of the series, the level that is due when its step ends."""
        sources = site.sources
        levels = np.zeros(len(sources.wall_clock))
        for time, kwh in (self.due_kwh or {}).items():
            try:
                minute = minute_of_day(time, "24:00")
            except InputError as error:
                raise InputError(f"due_kwh: {error}") from None
            if (minute - sources.day_start_minute) % site.step_minutes:
                raise InputError(f"due_kwh: {time} does not fall on a step of the plant")
            levels = np.maximum(levels, kwh * site.sources.reaches(minute))
        return levels

    def _check_reachable(self, site: Site, retention: float, due_kwh: np.ndarray) -> None:
        """Refuse levels that the store's own powers cannot reach, which every run would pay for."""
        gain_kwh = self.charge_efficiency * self.max_charge_kw * site.step_hours
        loss_kwh = self.max_discharge_kw / self.discharge_efficiency * site.step_hours
        low = high = self.initial_kwh
        for due in np.resize(due_kwh[site.sources.day_rows[0]], site.episode_steps).tolist():
            high = min(retention * high + gain_kwh, self.max_kwh)
            low = max(retention * low - loss_kwh, self.min_kwh, due)
            if due > high * (1 + 1e-9):
                raise InputError(f"due_kwh: by then max_charge_kw reaches {high:g}, not {due:g}")
        target = self._target_kwh
        if self.end != "exact":
            low = 0.0
        if target is not None and not low * (1 - 1e-9) <= target <= high * (1 + 1e-9):
            raise InputError(
                f"an episode can end between {low:g} and {high:g} kWh, but not at {target:g}; "
                "change end_kwh, end or the store's powers"
            )


def with_end_as_hashed(device: Device) -> dict[str, Any]:
    """Its fields as commitments have hashed them, which leave `end` out if that is "exact"."""
    stated = device.fields
    named = ((name, value) for name, value in device if name in stated or name == "end")
    return {name: value for name, value in named if name != "end" or value != "exact"}


def _as_input(site: Site, due_kwh: np.ndarray) -> Expr:
    """As a share of the highest, which is the same for a store of any size."""
    highest_kwh = float(due_kwh.max())
    shares = Series(due_kwh / (highest_kwh or 1.0), published=True)
    return highest_kwh * site.derived("due_share", shares)
