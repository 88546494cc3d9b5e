import math
from typing import Annotated, Self

import numpy as np
import pandas as pd
from pydantic import Field, StrictBool, model_validator

from memg_env.devices.base import Device
from memg_env.devices.supply import Supply
from memg_env.forecasts.outages import YEAR_HOURS, OutageRule, hourly_chain, on_the_calendar
from memg_env.model.expr import Expr
from memg_env.model.site import Site
from memg_env.model.sources import Series
from memg_env.parameters.field_types import Count, Name, NonNegative, Number
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

ONE = Expr.of(1)


class Outages(Device):
    """Times at which a supply, a unit, a link or a store is out of service.

        each of its flows ≤ its limit · (1 − out)

    A running unit trips, whatever its minimum up time and its ramps.

    Give either a `column`, or both `per_year` and `mean_hours` to have outages drawn at random.
    Drawn outages last whole hours, and each drawn training episode gets new ones.

    ## Fields
    - `supply`: the name of the `Supply` that fails. None with a `device`.
    - `device`: the name of any other device that fails or is maintained. Its drawn outages are its
      own. None with a `supply`.
    - `column`: a column that is 1 in an outage and 0 otherwise. None draws the outages.
    - `per_year`: how many outages are drawn in a year, on average. None with a `column`.
    - `mean_hours`: their mean length, of 1 or more. None with a `column`.
    - `seed`: picks the drawn outages of the measured episodes. Devices that differ only in their
      supply fail together.
    - `announced`: whether outages are seen 24 hours ahead. Otherwise only the present step is
      observed.
    """

    type = "outages"

    supply: Name | None = None
    device: Name | None = None
    column: Name | None = None
    per_year: NonNegative | None = None
    mean_hours: Annotated[Number, Field(ge=1, le=YEAR_HOURS)] | None = None
    seed: Count = 0
    announced: StrictBool = False

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if (self.supply is None) == (self.device is None):
            raise InputError("give either the `supply` or the `device` that fails")
        if self.column is not None:
            for field in sorted(self.fields.keys() & {"per_year", "mean_hours", "seed"}):
                raise InputError(f"{field}: has no effect with a `column`; give one or the other")
        elif self.per_year is None or self.mean_hours is None:
            raise InputError("give either a `column`, or both `per_year` and `mean_hours`")
        elif self.per_year > (most := YEAR_HOURS / (self.mean_hours + 1)):
            raise InputError(
                f"per_year: a year has room for {math.floor(most)} outages of {self.mean_hours:g} "
                f"h with an hour between them, not for {self.per_year:g}"
            )
        return self

    def without_files(self) -> Self:
        """The seed would give away the test days' outages."""
        return self.replace(seed=0)

    @property
    def target(self) -> str:
        """The name of the device that fails."""
        return str(self.supply or self.device)

    def lower(self, site: Site) -> None:
        if self.supply:
            site.device(self.supply, Supply)
        elif self.target not in site.devices:
            hint = suggest(self.target, site.devices)
            raise InputError(f"device: there is no device named {self.target!r}; {hint}")
        site.cut_off(self.target, self.out(site))
        if not (target := site.of(self.target)).has("out"):
            target.report("out", 1 - math.prod((1 - out for out in outages_of(target)), start=ONE))

    def out(self, site: Site) -> Expr:
        """Devices that differ only in their supply share one input, and so fail together."""
        own = site.of(self.device).symbol("out").name if self.device else None
        if self.per_year is None or self.mean_hours is None:
            rule, values = OutageRule(), self._read(site)
        else:
            chain = hourly_chain(self.per_year, self.mean_hours)
            seed = f"{self.seed} {own}" if own else self.seed
            rule, values = OutageRule(chain), on_the_calendar(chain, seed, _hours(site))
        origin = self.replace(supply="any", device=None), None if self.column else own
        return site.outages(origin, rule, Series(values, self.announced))

    def _read(self, site: Site) -> Floats:
        table, column = site.sources.table, str(self.column)
        values = table.column(column)
        if site.sources.is_published(column) and not self.announced:
            raise InputError(
                f"column: {column!r} is `published`; set announced = true, or unlist it"
            )
        for row in np.flatnonzero((values != 0) & (values != 1)).tolist():
            raise InputError(
                f"{table.locate(row)} ({table.wall_clock[row]:%Y-%m-%d %H:%M}), column {column!r}: "
                f"should be 1 in an outage and 0 otherwise, not {values[row]:g}"
            )
        return values


def outages_of(site: Site) -> list[Expr]:
    """The inputs that are 1 in an outage of this site's device."""
    own = ((n, d) for n, d in site.devices.items() if isinstance(d, Outages))
    outages = (device.out(site.of(name)) for name, device in own if device.target == site.name)
    return list({out.name: out for out in outages}.values())


def availability(site: Site) -> Expr:
    """1, or 0 in an outage of this site's device. It is linear in a single symbol."""
    available = ONE
    for number, out in enumerate(outages_of(site)):
        available *= 1 - out
        if number:  # a term may multiply two symbols at most
            if not site.has(name := f"available_{number}"):
                site.flow(name, {}, max_kw=available, fixed=True, unit="")
            available = site.symbol(name)
    return available


def _hours(site: Site) -> np.ndarray:
    """For each row, the whole hours since 1970. They begin at the minute at which the days do."""
    clock = site.sources.steady_clock
    since = clock - pd.Timedelta(minutes=clock[site.sources.day_rows[0, 0]].minute)
    return since.to_numpy().astype("datetime64[h]").astype(np.int64)
