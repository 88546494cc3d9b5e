import math
from itertools import accumulate
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.devices.level_curves import (
    Bands,
    Points,
    Taper,
    further_loss_kw,
    lower_taper,
    power_limits,
    without_overtaking,
)
from memg_env.devices.outages import Outages, outages_of
from memg_env.model.end_prices import StoreEnd
from memg_env.model.expr import UNLIMITED, ZERO, Expr
from memg_env.model.primitives import Reach
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Efficiency, Maximum, Name, NonNegative, Number
from memg_env.parameters.lookup_tables import minute_of_day
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

WAYS = ("charge", "discharge")

MEMORY_CYCLES = 4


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
    - `min_charge_kw`: the least that it draws while it charges. A smaller request does nothing.
      In a step in which a level is due, it may draw less.
    - `min_discharge_kw`: likewise, the least that it gives.
    - `charge_taper`: pairs of a level, as a share of `max_kwh`, and the share of `max_charge_kw`
      that a step from that level can draw, as in `[(0.8, 1), (1, 0.2)]`. It is linear between them,
      and level beyond. None is full power at any level.
    - `discharge_taper`: likewise, for `max_discharge_kw`.
    - `efficiency_bands`: pairs of a level, as a share of `max_kwh`, and a factor on both
      efficiencies from there up, as in `[(0.8, 0.95)]`. The further loss is drawn from the carrier,
      beside the charge or discharge. None is a factor of 1.
    - `backup_kwh`: a level below which it discharges only in an outage. None keeps nothing back.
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
        *("max_kwh", "min_kwh", "initial_kwh", "end_kwh", "due_kwh", "backup_kwh"),
        *("max_charge_kw", "max_discharge_kw", "min_charge_kw", "min_discharge_kw"),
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
    min_charge_kw: NonNegative = 0.0
    min_discharge_kw: NonNegative = 0.0
    charge_taper: Taper | None = None
    discharge_taper: Taper | None = None
    efficiency_bands: Bands | None = None
    backup_kwh: NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _end_at_a_stated_level(cls, fields: dict[str, Any]) -> dict[str, Any]:
        return fields if fields.get("end_kwh") is None else {"end": "exact", **fields}

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.min_kwh > self.max_kwh:
            raise InputError(f"min_kwh ({self.min_kwh:g}) is above max_kwh ({self.max_kwh:g})")
        levels = {name: getattr(self, name) for name in ("initial_kwh", "end_kwh", "backup_kwh")}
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
        if self.end == "exact" and (self._target_kwh or 0) < (self.backup_kwh or 0):
            raise InputError('with end = "exact", the end level cannot be below backup_kwh')
        return self

    @model_validator(mode="after")
    def _check_powers(self) -> Self:
        for way in WAYS:
            least, most, taper = self._powers(way)
            if least > most:
                raise InputError(f"min_{way}_kw ({least:g}) is above max_{way}_kw ({most:g})")
            if taper and math.isinf(most):
                raise InputError(f"{way}_taper: it is in shares of max_{way}_kw, which is no limit")
            is_topped_up = way == "charge" and self.min_kwh * self.loss_per_hour > 0
            has_duties = self._target_kwh is not None or self.due_kwh or is_topped_up
            if taper and has_duties and most * min(share for _, share in taper) < least:
                raise InputError(
                    f"{way}_taper: it falls below min_{way}_kw, so the store could stall short of "
                    "a level that it must reach"
                )
        for field in ("charge_taper", "discharge_taper", "efficiency_bands"):
            if getattr(self, field) and not self.min_kwh < self.max_kwh < math.inf:
                raise InputError(f"{field}: it needs a finite max_kwh above min_kwh")
        return self

    def _powers(self, way: str) -> tuple[float, float, Points | None]:
        least, most = (getattr(self, f"{edge}_{way}_kw") for edge in ("min", "max"))
        return least, most, getattr(self, f"{way}_taper")

    @property
    def hashed_fields(self) -> dict[str, Any]:
        return with_end_as_hashed(self)

    def in_cycles(self, was_unbroken: bool) -> Self:
        return self.replace(end="exact") if self.end == "priced" and not self.end_price else self

    @property
    def memory_days(self) -> float:
        """A few cycles at full power, unless it has lost its content by then."""
        powers_kw = self.max_charge_kw, self.max_discharge_kw
        if self.max_kwh == math.inf or not all(powers_kw):
            return 0.0
        hours = sum((self.max_kwh - self.min_kwh) / kw for kw in powers_kw)
        return MEMORY_CYCLES * hours / max(hours * self.loss_per_hour, 1) / 24

    @property
    def _target_kwh(self) -> float | None:
        if self.end in ("priced", "free"):
            return None
        return self.initial_kwh if self.end_kwh is None else self.end_kwh

    def lower(self, site: Site) -> None:
        devices = (each for each in site.devices.values() if isinstance(each, Device))
        is_replaced = any(each.replaces_price_of(site.name) for each in devices)
        wear = 0.0 if is_replaced else self.throughput_price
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
        retention, gains = self._dynamics(site.step_hours)
        site.update(energy, retention * energy + gains[0] * charge + gains[1] * discharge)
        fill, drain = (self._lower_taper(site, way, way, site.symbol(way)) for way in WAYS)
        due_kwh = self._due_levels(site)
        site.settle(
            energy,
            may_exceed=self.end == "at_least",
            end_price=self._end_price(site, charge, discharge),
            due=_as_input(site, "due_share", due_kwh) if self.due_kwh else ZERO,
            tapers=(fill, drain),
        )
        if self._top_up_kw(retention, gains[0], fill):
            site.backstop(self.carrier)
        if self.end_kwh is not None or self.due_kwh or (self._target_kwh and fill):
            self._check_reachable(site, retention, gains, (fill, drain), due_kwh)
        if self.efficiency_bands:
            moved = gains[0] * charge, -gains[1] * discharge
            self._lower_bands(site, self.efficiency_bands, retention * energy, retention, *moved)

        least_kw = self._least_powers(site, due_kwh)
        if least_kw[0]:
            _while_running(site, "charge", charge, least_kw[0])
        if least_kw[1] or self.backup_kwh:
            runs = _while_running(site, "discharge", discharge, least_kw[1])
            if self.backup_kwh:
                self._keep_backup(
                    site, self.backup_kwh, retention * energy + gains[1] * discharge, runs
                )
        site.switch(charge, discharge)
        site.action(charge, discharge, least_kw=least_kw)

    def hold_to_discharge_limits(self, site: Site, name: str, flow: Expr) -> None:
        """Put its taper and its outages on a further flow, such as its share of a reserve."""
        self._lower_taper(site, "discharge", name, flow)
        for k, out in enumerate(outages_of(site)):
            site.cap(flow, site.max_kw(flow) * (1 - out), name=f"out_{k}")

    def _dynamics(self, dt: float) -> tuple[float, tuple[float, float]]:
        """The share of its level that a step keeps, and what a kW of each of `WAYS` adds to it."""
        gains = self.charge_efficiency * dt, -dt / self.discharge_efficiency
        return (1 - self.loss_per_hour) ** dt, gains

    def _lower_taper(self, site: Site, way: str, name: str, flow: Expr) -> Reach | None:
        _, most_kw, taper = self._powers(way)
        if not taper:
            return None
        retention, gains = self._dynamics(site.step_hours)
        gain = gains[WAYS.index(way)]
        limits = power_limits(taper, most_kw, self.min_kwh, self.max_kwh)
        limits = without_overtaking(limits, retention, gain)
        lower_taper(site, name, flow, site.symbol("energy_kwh"), limits)
        reached = (retention * kwh + gain * kw for kwh, kw in limits)
        return Reach(tuple(kwh for kwh, _ in limits), tuple(accumulate(reached, max)))

    def _lower_bands(
        self, site: Site, bands: Points, level: Expr, retention: float, added: Expr, taken: Expr
    ) -> None:
        span = retention * self.min_kwh, self.max_kwh
        efficiencies = self.charge_efficiency, self.discharge_efficiency
        if loss_kw := further_loss_kw(site, bands, level, span, added, taken, efficiencies):
            most_kw = min(
                max(self.max_charge_kw, self.max_discharge_kw),
                self.max_kwh / self.charge_efficiency / site.step_hours,
            )
            most_kw *= 1 / self._worst_factor - 1
            site.equate(
                "loss_drawn", site.flow("loss", {self.carrier: -1}, max_kw=most_kw), loss_kw
            )

    @property
    def _worst_factor(self) -> float:
        return min((factor for _, factor in self.efficiency_bands or ()), default=1.0)

    def _top_up_kw(self, retention: float, gain: float, fill: Reach | None) -> float:
        """What holds it at min_kwh against its loss."""
        lost_kwh = self.min_kwh * (1 - retention)
        if lost_kwh / gain > self.max_charge_kw or (fill and fill.reached[0] < self.min_kwh):
            raise InputError(
                f"{'charge_taper' if fill else 'max_charge_kw'}: holding min_kwh against the loss "
                f"takes {lost_kwh / gain:g}"
            )
        if lost_kwh and gain * self.min_charge_kw > self.max_kwh - self.min_kwh:
            raise InputError("min_charge_kw: a step of it would overfill the store from min_kwh")
        return lost_kwh / gain

    def _least_powers(self, site: Site, due_kwh: Floats) -> tuple[Expr, Expr]:
        """Where a level is due, the store may run for a part of the step and stop there."""
        if not self.min_charge_kw and not self.min_discharge_kw:
            return ZERO, ZERO
        holds = 1 - Expr.sum(outages_of(site))
        if self._target_kwh is not None:
            holds -= site.timetable("is_last", np.arange(site.episode_steps, 0, -1) == 1)
        is_due = ZERO
        if self.due_kwh and self.min_charge_kw:
            is_due = _as_input(site, "is_due", (due_kwh > 0).astype(float))
        return self.min_charge_kw * (holds - is_due), self.min_discharge_kw * holds

    def _keep_backup(self, site: Site, backup_kwh: float, after: Expr, discharges: Expr) -> None:
        """An outage may leave it below that level, from where it does not discharge either."""
        others = ((n, d) for n, d in site.devices.items() if isinstance(d, Outages))
        outs = [each.out(site.of(name)) for name, each in others if each.target != site.name]
        if not outs:
            raise InputError("backup_kwh: there are no `outages` beside it to back up; use min_kwh")
        site.limit("backup", backup_kwh * (discharges - Expr.sum(outs)), after)

    def _end_price(self, site: Site, charge: Expr, discharge: Expr) -> float | StoreEnd:
        if self.end != "priced" or self.end_price:
            return self.end_price
        gain_kw, factor = self.charge_efficiency * self.max_charge_kw, self._worst_factor
        return StoreEnd(
            names=(site.symbol("shortfall_price").name, site.symbol("surplus_price").name),
            carrier=site.own_carrier(self.carrier),
            flows=(charge.name, discharge.name),
            efficiencies=(self.charge_efficiency * factor, self.discharge_efficiency * factor),
            hours=(self.initial_kwh - self.min_kwh) / gain_kw if gain_kw else 24.0,
        )

    def _due_levels(self, site: Site) -> Floats:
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

    def _check_reachable(
        self,
        site: Site,
        retention: float,
        gains: tuple[float, float],
        tapers: tuple[Reach | None, Reach | None],
        due_kwh: Floats,
    ) -> None:
        """Refuse levels that the store's own powers cannot reach, which every run would pay for."""
        fill, drain = tapers
        gain_kwh, loss_kwh = gains[0] * self.max_charge_kw, gains[1] * self.max_discharge_kw
        low = high = self.initial_kwh
        for due in np.resize(due_kwh[site.sources.day_rows[0]], site.episode_steps).tolist():
            high = min(fill.after(high) if fill else retention * high + gain_kwh, self.max_kwh)
            low = max(drain.after(low) if drain else retention * low + loss_kwh, self.min_kwh, due)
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


def _while_running(site: Site, way: str, flow: Expr, least_kw: Expr) -> Expr:
    """The binary that is 1 while the flow runs, at `least_kw` or more."""
    runs = site.flow(f"{way}s", {}, max_kw=1, binary=True, reluctant=True)
    site.limit(f"max_{way}", flow, site.max_kw(flow) * runs)
    if least_kw:
        site.limit(f"min_{way}", least_kw * runs, flow)
    return runs


def _as_input(site: Site, name: str, due_kwh: Floats) -> Expr:
    """As a share of the highest, which is the same for a store of any size."""
    highest_kwh = float(due_kwh.max())
    shares = Series(due_kwh / (highest_kwh or 1.0), published=True)
    return highest_kwh * site.derived(name, shares)
