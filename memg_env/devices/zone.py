import math
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from memg_env.devices.base import Device
from memg_env.model.end_prices import PromptEnd
from memg_env.model.expr import ZERO, Expr
from memg_env.model.primitives import IdleRequest
from memg_env.model.site import Site
from memg_env.model.sources import Series, Sources
from memg_env.parameters.field_types import (
    Name,
    NonNegative,
    Number,
    Positive,
    PowerOrCurve,
    Signed,
)
from memg_env.parameters.lookup_tables import TimeOfUse
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

PLANNED_POWER = 0.9  # of the limit, for an optimal start: the weather may turn in the meantime
MOST_C = 150.0  # either way; a temperature in kelvins is beyond it

Temperature = float | str | TimeOfUse


class ComfortBand(NamedTuple):
    """For each row of the table, where the temperature should be when its step ends."""

    low: Series
    high: Series


class Zone(Device):
    """Rooms at one temperature T, which are heated or cooled to keep it in a comfort band.

    This is the first-order RC model of a building, integrated exactly over each step:

        a = exp(−dt · loss_kw_per_k / capacity_kwh_per_k)
        T' = a · T + (1 − a) · (outside_c + (gains_kw + heat − cooling) / loss_kw_per_k)
        cost = discomfort_price · (kelvins of T' below low_c or above high_c) · dt

    An action of 0 is a thermostat. With both heat and cooling, +1 heats fully and −1 cools fully.
    With only one of them, +1 is its full power and −1 is off.

    ## Fields
    - `capacity_kwh_per_k`: the heat that warms the zone by 1 K.
    - `loss_kw_per_k`: the heat that it loses for each kelvin above the outside.
    - `outside_c`: the outside temperature in °C. A number, a column or a time-of-use table.
    - `gains_kw`: heat from people, appliances and the sun. A number, a column or a time-of-use
      table. It may also be a curve of a column, such as
      `{"series": "irradiance", "points": [[0, 2], [1000, 30]]}`.
    - `initial_c`: its temperature when an episode begins.
    - `low_c`: the lowest comfortable temperature. A number, a column or a time-of-use table.
    - `high_c`: the highest comfortable temperature. A number, a column or a time-of-use table.
    - `discomfort_price`: paid for each kelvin-hour outside the band.
    - `heat_carrier`: where its heat comes from. With None it is not heated.
    - `max_heat_kw`: the most heat that it can take. None goes with no `heat_carrier`.
    - `cooling_carrier`: where its cooling comes from. With None it is not cooled.
    - `max_cooling_kw`: the most cooling that it can take. None goes with no `cooling_carrier`.
    - `end_price`: if an episode ends outside the band, this is paid for each kWh that would bring
      the zone back. None is what the plant would pay for that heat or cooling.
    """

    type = "zone"

    capacity_kwh_per_k: Positive
    loss_kw_per_k: Positive
    outside_c: Signed
    gains_kw: PowerOrCurve = 0.0
    initial_c: Annotated[Number, Field(ge=-MOST_C, le=MOST_C)]
    low_c: Signed
    high_c: Signed
    discomfort_price: Positive
    heat_carrier: Name | None = None
    max_heat_kw: Positive | None = None
    cooling_carrier: Name | None = None
    max_cooling_kw: Positive | None = None
    end_price: NonNegative | None = None

    @model_validator(mode="after")
    def _check_services(self) -> Self:
        for kind in ("heat", "cooling"):
            carrier, limit = f"{kind}_carrier", f"max_{kind}_kw"
            if (getattr(self, carrier) is None) != (getattr(self, limit) is None):
                raise InputError(f"{carrier} and {limit} go together; give both or neither")
        if not self.heat_carrier and not self.cooling_carrier:
            raise InputError("a zone needs a heat_carrier, a cooling_carrier or both")
        return self

    def lower(self, site: Site) -> None:
        # Temperatures are kept as kelvins above `initial_c`, which suits observations and float32.
        band = _read_band(site.sources, self.low_c, self.high_c)
        outside = _read_temperature(site.sources, "outside_c", self.outside_c)
        outside_k = self._input(site, "outside_c", outside, self.outside_c) - self.initial_c
        gains_kw = site.power(self.gains_kw, "gains_kw")
        low = self._input(site, "low_k", self._relative(band.low), self.low_c, self.high_c)
        high = self._input(site, "high_k", self._relative(band.high), self.low_c, self.high_c)

        heat, cooling = (
            site.flow(name, {carrier: -1}, max_kw=max_kw) if carrier and max_kw else ZERO
            for name, carrier, max_kw in (
                ("heat", self.heat_carrier, self.max_heat_kw),
                ("cooling", self.cooling_carrier, self.max_cooling_kw),
            )
        )
        warmth = site.stock("warmth_k", size=self._typical_k(site, band))
        lost = -math.expm1(-self._decay(site))
        k_per_kw = lost / self.loss_kw_per_k
        unaided = (1 - lost) * warmth + lost * outside_k + k_per_kw * gains_kw
        after = unaided + k_per_kw * (heat - cooling)
        site.update(warmth, after)
        self._price_discomfort(site, low - after, after - high, gains_kw)
        for name, kelvins in (("temperature_c", after), ("low_c", low), ("high_c", high)):
            site.report(name, kelvins + self.initial_c)

        least_k = (self._setpoint(site, 1, band, outside) or low) - unaided if heat else ZERO
        most_k = (self._setpoint(site, -1, band, outside) or high) - unaided if cooling else ZERO
        if heat and cooling:
            site.switch(heat, cooling)
            site.action(heat, cooling, idle=IdleRequest(least_k / k_per_kw, most_k / k_per_kw))
        else:
            site.action(heat or cooling, idle=IdleRequest((least_k - most_k) / k_per_kw))

    def _decay(self, site: Site) -> float:
        """A step, as a share of the time constant."""
        return site.step_hours * self.loss_kw_per_k / self.capacity_kwh_per_k

    def _relative(self, temperature: Series) -> Series:
        return Series(temperature.values - self.initial_c, temperature.published)

    def _input(self, site: Site, name: str, series: Series, *made_from: object) -> Expr:
        if all(isinstance(field, float) for field in made_from):
            return Expr.of(series.values[0])
        return site.shared(name, (name, made_from), series)

    def _typical_k(self, site: Site, band: ComfortBand) -> float:
        edges = np.array([edge.values[site.sources.training_rows] for edge in band])
        return float(np.clip(np.abs(edges - self.initial_c).max(), 2, 10))

    def _price_discomfort(self, site: Site, below: Expr, above: Expr, gains_kw: Expr) -> None:
        most_kw = site.highest(gains_kw) + (self.max_heat_kw or 0) + (self.max_cooling_kw or 0)
        hours = site.episode_steps * site.step_hours
        most_k = 2 * MOST_C + most_kw * min(1 / self.loss_kw_per_k, hours / self.capacity_kwh_per_k)
        missed = end_cost = ZERO
        sides = {"too_cold": (below, self.heat_carrier), "too_warm": (above, self.cooling_carrier)}
        for name, (kelvins, carrier) in sides.items():
            miss = site.flow(name, {}, max_kw=most_k, price=self.discomfort_price, unit="k")
            site.limit(f"{name}_counted", kelvins, miss)
            missed += miss
            end_cost += self._end_price(site, name, carrier) * miss
        site.report("discomfort_kh", missed * site.step_hours)
        if end_cost:
            site.charge("end", end_cost * self.capacity_kwh_per_k / site.step_hours)

    def _end_price(self, site: Site, side: str, carrier: str | None) -> Expr:
        """Nobody pays more for a kWh than the discomfort that it spares."""
        if self.end_price:
            is_last = np.arange(site.episode_steps) == site.episode_steps - 1
            return self.end_price * site.timetable(f"{side}_is_last", is_last)
        if self.end_price is not None or carrier is None:
            return ZERO
        spared = self.discomfort_price / self.loss_kw_per_k
        end = PromptEnd((site.symbol(f"{side}_price").name,), site.own_carrier(carrier), spared)
        return site.end_prices(end)[0]

    def _setpoint(self, site: Site, sign: int, band: ComfortBand, outside: Series) -> Expr:
        """What the thermostat heats (1) or cools (-1) to; nothing if that is just the band."""
        name, field, edge, other, max_kw = {
            1: ("heat_to_k", self.low_c, band.low, band.high, self.max_heat_kw),
            -1: ("cool_to_k", self.high_c, band.high, band.low, self.max_cooling_kw),
        }[sign]
        if isinstance(field, float) or not (edge.published and other.published):
            return ZERO
        gains = site.sources.read(self.gains_kw, minimum=0)
        kw = gains.values + sign * PLANNED_POWER * (max_kw or 0)
        settled = outside.values + kw / self.loss_kw_per_k
        needed = _optimal_start(site.sources, sign * edge.values, sign * settled, self._decay(site))
        setpoint = sign * np.minimum(needed, sign * other.values)
        series = Series(setpoint, outside.published and gains.published)
        return site.shared(name, (name, self), self._relative(series))


def _read_temperature(
    sources: Sources, field: str, value: Temperature, is_band_edge: bool = False
) -> Series:
    series = sources.read(value, published_by_default=is_band_edge)
    if (is_wrong := np.abs(series.values) > MOST_C).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"{field}: {series.values[row]:g}{_when(sources, row, value)} is no temperature in °C, "
            f"which lies from {-MOST_C:g} to {MOST_C:g}"
        )
    return series


def _read_band(sources: Sources, low_c: Temperature, high_c: Temperature) -> ComfortBand:
    """The end of a step is also the start of the next, so the bands of both apply to it."""
    low = _read_temperature(sources, "low_c", low_c, is_band_edge=True)
    high = _read_temperature(sources, "high_c", high_c, is_band_edge=True)
    if (is_wrong := low.values > high.values).any():
        row = int(is_wrong.argmax())
        raise InputError(
            f"low_c ({low.values[row]:g}) is above high_c ({high.values[row]:g})"
            + _when(sources, row, low_c, high_c)
        )
    if not (low.published and high.published):  # the next step's is not known yet
        return ComfortBand(low, high)
    lowest, highest = (
        _later(sources, edge.values, 1).clip(low.values, high.values) for edge in (low, high)
    )
    return ComfortBand(Series(lowest, True), Series(highest, True))


def _optimal_start(sources: Sources, low: Floats, settled: Floats, decay: float) -> Floats:
    """For each row, the lowest temperature from which each rise of `low` within a day is met.

    This is a thermostat's optimal start. With `decay` for a step as a share of the time constant:

        needed(t) = max over k of settled(t) + (low(t + k) − settled(t)) · exp(k · decay)

    `settled` is the steady state at the present weather, so it knows no later one.
    """
    needed = low
    for steps in range(1, sources.day_rows.shape[1]):
        then = _later(sources, low, steps)
        now = settled + (then - settled) * np.exp(min(steps * decay, 50))
        needed = np.where(then > low, np.maximum(needed, np.minimum(now, then)), needed)
    return needed


def _later(sources: Sources, values: Floats, steps: int) -> Floats:
    """Each row's value so many steps on; or its own, where the table has no such row."""
    clock = sources.steady_clock.to_numpy()
    step = np.timedelta64(sources.step_minutes, "m")
    rows = np.minimum(np.arange(len(values)) + steps, len(values) - 1)
    return np.where(clock[rows] - clock == steps * step, values[rows], values)


def _when(sources: Sources, row: int, *fields: Temperature) -> str:
    if all(isinstance(field, float) for field in fields):
        return ""
    place = f" ({sources.table.locate(row)})" if any(isinstance(f, str) for f in fields) else ""
    return f" on {sources.wall_clock[row]:%a %Y-%m-%d at %H:%M}{place}"
