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
from memg_env.utils.errors import InputError


class Outages(Device):
    """Times at which a supply neither imports nor exports.

        import ≤ max_kw · (1 − out)
        export ≤ max_export_kw · (1 − out)

    Give either a `column`, or both `per_year` and `mean_hours` to have outages drawn at random.
    Drawn outages last whole hours, and each drawn training episode gets new ones.

    ## Fields
    - `supply`: the name of the `Supply` that fails.
    - `column`: a column that is 1 in an outage and 0 otherwise. None draws the outages.
    - `per_year`: how many outages are drawn in a year, on average. None with a `column`.
    - `mean_hours`: their mean length, of 1 or more. None with a `column`.
    - `seed`: picks the drawn outages of the measured episodes. Devices that differ only in their
      supply fail together.
    - `announced`: whether outages are seen 24 hours ahead. Otherwise only the present step is
      observed.
    """

    type = "outages"

    supply: Name
    column: Name | None = None
    per_year: NonNegative | None = None
    mean_hours: Annotated[Number, Field(ge=1, le=YEAR_HOURS)] | None = None
    seed: Count = 0
    announced: StrictBool = False

    @model_validator(mode="after")
    def _check_source(self) -> Self:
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

    def lower(self, site: Site) -> None:
        site.device(self.supply, Supply)
        is_on = 1 - self._out(site)
        meters = {"import": site.metered(self.supply), "export": site.exported(self.supply)}
        for name, (kw, max_kw) in meters.items():
            if max_kw:
                site.limit(name, kw, max_kw * is_on)
        if not (supply := site.of(self.supply)).has("out"):
            for name, other in site.devices.items():
                if isinstance(other, Outages) and other.supply == self.supply and name != site.name:
                    is_on *= 1 - other._out(site.of(name))
            supply.report("out", 1 - is_on)

    def _out(self, site: Site) -> Expr:
        """Devices that differ only in their supply share one input, and so fail together."""
        if self.per_year is None or self.mean_hours is None:
            rule, values = OutageRule(), self._read(site)
        else:
            chain = hourly_chain(self.per_year, self.mean_hours)
            rule, values = OutageRule(chain), on_the_calendar(chain, self.seed, _hours(site))
        return site.outages(self.replace(supply="any"), rule, Series(values, self.announced))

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


def _hours(site: Site) -> np.ndarray:
    """For each row, the whole hours since 1970. They begin at the minute at which the days do."""
    clock = site.sources.steady_clock
    since = clock - pd.Timedelta(minutes=clock[site.sources.day_rows[0, 0]].minute)
    return since.to_numpy().astype("datetime64[h]").astype(np.int64)
