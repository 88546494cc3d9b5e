"""A distribution feeder, with the linear power flow of Mansouri et al. (equations 17)."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field, StrictInt, model_validator

from memg_env.model.builder import NetworkBuilder
from memg_env.model.expr import Expr
from memg_env.model.presolve import needed_rows
from memg_env.model.site import Site
from memg_env.parameters.field_types import Maximum, Name, NonNegative, Number, Parameters, Positive
from memg_env.plant.hubs import Hub
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


class FeederLine(Parameters):
    """A line between two `buses`, with its resistance and reactance. A limit of None is none."""

    buses: tuple[StrictInt, StrictInt]
    r_ohm: NonNegative
    x_ohm: NonNegative
    max_kw: Annotated[Maximum, Field(gt=0)] | None = None
    max_kvar: Annotated[Maximum, Field(gt=0)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.buses[0] == self.buses[1] or not self.r_ohm + self.x_ohm:
            raise InputError("a line needs two different buses, and some impedance")
        return self


class BusLoad(Parameters):
    """What another customer draws at a `bus`, in every step."""

    bus: StrictInt
    kw: Number
    kvar: Number = 0.0


@dataclass(frozen=True, eq=False)  # pydantic compares what a feeder has cached, which arrays refuse
class _Matrices:
    incidence: Floats  # [line, bus]
    impedance: NDArray[np.complex128]  # [bus, bus]


class Feeder(Parameters):
    """Power lines without losses, which join the hubs to a substation at a fixed voltage.

    A hub draws its net imports at its bus and power factor. The env keeps every limit, and sheds
    load if it must. In per unit, on each line:

        P = G · ΔV + B · Δδ, with G = r / (r² + x²)
        Q = B · ΔV − G · Δδ, with B = x / (r² + x²)

    ## Fields
    - `kv`: the nominal voltage between lines, in kV.
    - `lines`: each is a table such as `{"buses": (1, 2), "r_ohm": 0.05, "x_ohm": 0.02}`. It may
      also have the limits `max_kw` and `max_kvar`. All buses must be connected to the substation.
    - `loads`: what other customers draw in every step. Each is a table such as
      `{"bus": 2, "kw": 100, "kvar": 60}`, in which `kvar` is 0 if left out.
    - `load_share`: a factor on all of those loads.
    - `carrier`: the hubs' carrier that the lines carry.
    - `substation`: the number of the bus that feeds the others.
    - `substation_pu`: the voltage there, as a share of `kv`.
    - `min_pu`: the lowest voltage at any bus, as a share of `kv`. The linear voltages are too high
      by what the losses take, so they are kept above it by that margin.
    - `max_pu`: the highest voltage at any bus, as a share of `kv`.
    - `max_angle_deg`: the largest voltage angle between any bus and the substation. None is no
      limit.
    """

    kv: Positive
    lines: Annotated[tuple[FeederLine, ...], Field(min_length=1, max_length=1000)]
    loads: tuple[BusLoad, ...] = ()
    load_share: NonNegative = 1.0
    carrier: Name = "electricity"
    substation: StrictInt = 1
    substation_pu: Positive = 1.0
    min_pu: Positive = 0.9
    max_pu: Positive = 1.1
    max_angle_deg: Positive | None = None

    @model_validator(mode="after")
    def _check_connected(self) -> Self:
        reached, size = {self.substation}, 0
        while len(reached) > size:
            size = len(reached)
            reached.update(*(line.buses for line in self.lines if reached.intersection(line.buses)))
        if cut_off := sorted(set(self.buses) - reached):
            buses = ", ".join(map(str, cut_off[:10]))
            raise InputError(
                f"lines: bus {buses} is not connected to the substation, bus {self.substation}"
            )
        for load in self.loads:
            self._position(load.bus, "loads")
        return self

    @cached_property
    def buses(self) -> list[int]:
        return sorted({self.substation, *(bus for line in self.lines for bus in line.buses)})

    def power_flow(self, draws: Mapping[int, complex] | None = None) -> pd.Series:
        """Every voltage, angle and line flow, when buses draw kW + kvar · 1j beside `loads`."""
        power = np.zeros(len(self.buses), complex)
        for load in self.loads:
            drawn = complex(load.kw, load.kvar)
            power[self._position(load.bus, "loads")] += self.load_share * drawn
        for bus, drawn in (draws or {}).items():
            power[self._position(bus, "draws")] += drawn
        # With U = V + jδ, the two equations are one: P − jQ = ΔU / (r + jx).
        drop = self._matrices.impedance @ power.conj()
        flow = ((self._matrices.incidence @ -drop) * self._admittance).conj()
        lines = [f"line_{k}_{x.buses[0]}_{x.buses[1]}" for k, x in enumerate(self.lines, start=1)]
        return pd.concat(
            [
                pd.Series(self.substation_pu - drop.real, [f"bus_{bus}_pu" for bus in self.buses]),
                pd.Series(np.degrees(-drop.imag), [f"bus_{bus}_deg" for bus in self.buses]),
                pd.Series(flow.real, [f"{line}_kw" for line in lines]),
                pd.Series(flow.imag, [f"{line}_kvar" for line in lines]),
            ]
        )

    def lower(self, builder: NetworkBuilder, hubs: Mapping[str, Hub]) -> None:
        """Add the limits that can bind, as conditions on the hubs' draws."""
        base = self.power_flow()
        low, high = self._ranges()
        for name, value, least, most in zip(base.index, base, low, high, strict=True):
            if not least <= value <= most:
                raise InputError(
                    f"feeder: even without the hubs, {name} is {value:.4g}, beyond its limit"
                )
        draws, slopes = [], []
        for name, hub in hubs.items():
            if hub.bus is None:
                raise InputError(f"hubs.{name}: on a feeder, each hub needs a `bus`")
            self._position(hub.bus, f"hubs.{name}")
            per_kw = complex(1, math.tan(math.acos(hub.power_factor)))
            slopes.append((self.power_flow({hub.bus: 1e6 * per_kw}) - base).to_numpy() / 1e6)
            draws.append(Expr.sum(builder.connections.get(f"{name}.{self.carrier}", ())))
        site = Site(builder, "", "feeder")
        slope = np.array(slopes).T  # [quantity, hub]: the sensitivity to each hub's draw
        for (name, hub), draw in zip(hubs.items(), draws, strict=True):
            row = list(base.index).index(f"bus_{hub.bus}_pu")
            site.report(f"{name}_kw", draw)
            site.report(f"{name}_pu", base.iloc[row] + _weighted(slope[row], draws))
        self._lower_limits(site, base, slope, draws, [_range_kw(builder, draw) for draw in draws])

    def _lower_limits(
        self,
        site: Site,
        base: pd.Series,
        slope: Floats,
        draws: list[Expr],
        ranges_kw: list[tuple[float, float]],
    ) -> None:
        low, high = self._ranges()
        # Each row is rows @ draws ≤ room, scaled to kW at the hub that it is most sensitive to.
        rows, room = np.vstack([slope, -slope]), np.concatenate([high - base, base - low])
        lowest = slice(len(base), len(base) + len(self.buses))
        rows[lowest], room[lowest] = self._lowest_voltage_rows(base.to_numpy(), slope)
        names = [f"{side}_{name}" for side in ("max", "min") for name in base.index]
        size = np.abs(rows).max(axis=1)
        pu_per_kw = np.abs(self._matrices.impedance).max()
        negligible = [
            1e-9 if name.endswith(("_kw", "_kvar")) else 1e-9 * pu_per_kw for name in names
        ]
        kept = np.flatnonzero(np.isfinite(room) & (size > negligible))
        rows, room = rows[kept] / size[kept, None], room[kept] / size[kept]
        rows[np.abs(rows) < 1e-9] = 0
        for index in needed_rows(rows, room, np.array(ranges_kw)):
            site.limit(names[kept[index]], _weighted(rows[index], draws), room[index])

    def _lowest_voltage_rows(self, base: Floats, slope: Floats) -> tuple[Floats, Floats]:
        """Conditions rows @ draws ≤ room under which each bus's AC voltage is at least `min_pu`.

        The linear model takes the currents at 1 pu. At a voltage V they are 1 / V times that, so a
        complex linear drop d leaves V where |V² + d| = V · `substation_pu`. That is a circle in d.
        Each row is its chord through the points at which a single hub's draw would reach it.
        """
        buses = len(self.buses)
        pu = max(self.min_pu, self.substation_pu / 2)  # below this, the voltage collapses
        drop = self.substation_pu - base[:buses] - 1j * np.radians(base[buses : 2 * buses])
        per_kw = -slope[:buses] - 1j * np.radians(slope[buses : 2 * buses])
        room = np.maximum((pu * self.substation_pu) ** 2 - np.abs(pu**2 + drop) ** 2, 0.0)
        along = ((pu**2 + drop).conj()[:, None] * per_kw).real
        rows = along + np.sqrt(along**2 + np.abs(per_kw) ** 2 * room[:, None])
        return rows, room

    def _position(self, bus: int, field: str) -> int:
        if bus not in self.buses:
            span = f"{self.buses[0]} to {self.buses[-1]}"
            raise InputError(f"{field}: the feeder has no bus {bus}; its lines join buses {span}")
        return self.buses.index(bus)

    def _ranges(self) -> tuple[Floats, Floats]:
        sizes = [self.max_angle_deg] * len(self.buses)
        sizes += [line.max_kw for line in self.lines] + [line.max_kvar for line in self.lines]
        size, voltages = np.array([each or np.inf for each in sizes]), np.ones(len(self.buses))
        low = np.concatenate([self.min_pu * voltages, -size])
        return low, np.concatenate([self.max_pu * voltages, size])

    @property
    def _admittance(self) -> NDArray[np.complex128]:
        """In kW for a difference of 1 per unit."""
        return 1e3 * self.kv**2 / np.array([complex(line.r_ohm, line.x_ohm) for line in self.lines])

    @cached_property
    def _matrices(self) -> _Matrices:
        incidence = np.zeros((len(self.lines), len(self.buses)))
        for row, line in zip(incidence, self.lines, strict=True):
            row[[self.buses.index(bus) for bus in line.buses]] = 1, -1
        free = np.array(self.buses) != self.substation
        reduced = incidence[:, free]
        impedance = np.zeros((len(free), len(free)), complex)
        impedance[np.ix_(free, free)] = np.linalg.inv(reduced.T * self._admittance @ reduced)
        return _Matrices(incidence, impedance)


def _weighted(weights: Floats, draws: list[Expr]) -> Expr:
    return Expr.sum(float(weight) * draw for weight, draw in zip(weights, draws, strict=True))


def _range_kw(builder: NetworkBuilder, draw: Expr) -> tuple[float, float]:
    """A limit that follows a series counts as none."""
    limits = [(builder.flows[name].max_kw, sign) for (name,), sign in draw.terms.items()]
    ends = [sign * (math.inf if limit.symbols else limit.constant) for limit, sign in limits]
    return sum(end for end in ends if end < 0), sum(end for end in ends if end > 0)
