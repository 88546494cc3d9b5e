import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import PlainValidator, WithJsonSchema, model_validator

from memg_env.data.clean import read_clean_sessions
from memg_env.data.sessions import (
    ENTRIES,
    HOURS,
    Sessions,
    check_dates,
    on_known_stations,
    place_sessions,
    plain_charging,
)
from memg_env.devices.base import Device
from memg_env.devices.storage import with_end_as_hashed
from memg_env.forecasts.arrivals import Arrivals
from memg_env.model.end_prices import BacklogEnd
from memg_env.model.expr import ZERO, Expr
from memg_env.model.primitives import IdleRequest
from memg_env.model.site import Site
from memg_env.parameters.field_types import Efficiency, MaxPower, Name, NonNegative, Positive
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_DEVICES, InputError, check_limit

TYPICAL_HOURS = 4  # of charging, which scale the observation of a station's stocks


def _read_log(log: object) -> Sessions:
    """Only a log that is not clean loads the importer."""
    if isinstance(log, Sessions):
        return log
    if not isinstance(log, str | Path | pd.DataFrame):
        raise InputError(f"should be the path of a table, or a DataFrame, not {log!r:.60}")
    table = Path(log) if isinstance(log, str) else log
    if sessions := read_clean_sessions(table):
        return sessions
    from memg_env.importer.plant_tables import read_sessions

    return read_sessions(table)


class Stations(Device):
    """Charging stations for cars, with one action each.

    An action of 0 charges at once. One of −1 waits, or discharges if the stations can. A station's
    state is how far it lags behind a plain charger, which gives each car `max_kw` from its arrival
    until it has its energy:

        lag' = lag + (plain_kw − charge + discharge / round_trip_efficiency) · dt − missing
        charge ≤ max_kw, and charge ≤ plain_kw + lag / dt
        missing = whatever would take lag' above may_lag_kwh
        cost = missing_price · missing + discharge_price · discharge · dt

    `may_lag_kwh` is the most that can still be caught up before the car leaves. It is 0 at the
    departure. The car still needs `need_kwh` + lag, within `hours_left`. It gives back only what it
    has been charged with, and only in steps through which it `stays`.

    Where not all requests can be met, the car with the least laxity comes first. Its laxity is
    `hours_left`, less the hours that it still needs at `max_kw`.

    ## Fields
    - `carrier`: what the stations draw.
    - `sessions`: the chargers' log, as a DataFrame or the path of a CSV, xlsx or Parquet file. It
      has a row for each session, with its station, arrival, departure and energy in kWh.
    - `max_kw`: the charging power of each station.
    - `shared_max_kw`: the limit of all stations together, in either direction; `inf` is no limit. A
      number, a column or a time-of-use table.
    - `missing_price`: paid for each kWh that a car leaves without. Keep it below the plant's
      `penalty_price`.
    - `max_discharge_kw`: the power that each station can give back; 0 is charging only.
    - `round_trip_efficiency`: the kWh given back for each kWh charged. It may be None only without
      discharge.
    - `discharge_price`: paid for each kWh that is given back, such as for the cars' wear.
    - `end`: what becomes of a car's lag when an episode ends. "priced" pays what it would cost to
      make up before the car leaves. With "exact" it counts as missing.
    """

    type = "stations"
    file_fields = ("sessions",)

    carrier: Name
    sessions: Annotated[Any, PlainValidator(_read_log), WithJsonSchema({"type": "string"})]
    max_kw: Positive
    shared_max_kw: MaxPower = math.inf
    missing_price: Positive
    max_discharge_kw: NonNegative = 0.0
    round_trip_efficiency: Efficiency | None = None
    discharge_price: NonNegative = 0.0
    end: Literal["priced", "exact"] = "priced"

    @model_validator(mode="after")
    def _check_discharge(self) -> Self:
        if self.max_discharge_kw and self.round_trip_efficiency is None:
            raise InputError("max_discharge_kw needs a round_trip_efficiency, such as 0.85")
        return self

    @property
    def hashed_fields(self) -> dict[str, Any]:
        return with_end_as_hashed(self)

    def lower(self, site: Site) -> None:
        names, columns = self._columns(site)
        entries = len(ENTRIES) - (not self.max_discharge_kw)
        *inputs, cars, _ = site.events(Arrivals(self.max_kw, entries), columns)
        goes_on = Expr.of(1)
        if self.end == "exact":
            goes_on = site.timetable("episode_goes_on", np.arange(site.episode_steps)[::-1] > 0)
        stations = [
            self._lower_station(site, name, inputs[index * entries :][:entries], goes_on)
            for index, name in enumerate(names)
        ]
        charge, discharge, missing_kwh = map(Expr.sum, zip(*stations, strict=True))
        shared_kw = site.max_power(self.shared_max_kw, "shared_max_kw")
        if shared_kw.symbols or shared_kw.constant < self.max_kw * len(names):
            site.limit("shared_charge", charge - discharge, shared_kw)
        if discharge and shared_kw.constant < self.max_discharge_kw * len(names):
            site.limit("shared_discharge", discharge - charge, shared_kw)
        site.charge("missing", self.missing_price * missing_kwh / site.step_hours)
        site.report("plugged_in", cars)
        site.report("charging_kw", charge - discharge)
        site.report("missing_kwh", missing_kwh)
        if discharge and self.discharge_price:
            site.charge("discharge", self.discharge_price * discharge)

    def _lower_station(
        self, site: Site, name: str, inputs: list[Expr], goes_on: Expr
    ) -> tuple[Expr, Expr, Expr]:
        """Returns its charge, its discharge and its missing kWh."""
        need_kwh, hours_left, plain_kw, may_lag_kwh, *stays = inputs
        dt, size = site.step_hours, TYPICAL_HOURS * self.max_kw
        lag = site.stock(f"{name}_lag_kwh", size=size, minimum=0)
        charge = site.flow(f"{name}_charge", {self.carrier: -1}, max_kw=self.max_kw)
        wanted_kw = plain_kw + lag / dt
        site.cap(charge, wanted_kw, laxity_hours=hours_left - (need_kwh + lag) / self.max_kw)
        next_lag, discharge = lag + (plain_kw - charge) * dt, ZERO
        if stays:
            most_kw = self.max_discharge_kw * stays[0]
            discharge = site.flow(f"{name}_discharge", {self.carrier: 1}, max_kw=most_kw)
            charged = site.stock(f"{name}_charged_kwh", size=size, minimum=0)
            kwh_per_kw = dt / (self.round_trip_efficiency or 1.0)
            site.cap(discharge, charged / kwh_per_kw)
            # Where one car leaves, the next has what a plain charger would give it, less its lag.
            handed_over = may_lag_kwh - (next_lag - site.symbol(f"{name}_missing"))
            kept = stays[0] * (charged + charge * dt) - discharge * kwh_per_kw
            site.update(charged, kept + (1 - stays[0]) * handed_over)
            site.switch(charge, discharge)
            next_lag += discharge * kwh_per_kw
        most_kwh = self.max_kw * dt * site.episode_steps
        missing = site.flow(f"{name}_missing", {}, max_kw=most_kwh, unit="kwh")
        site.excess(missing, next_lag - goes_on * may_lag_kwh)
        site.update(lag, next_lag - missing)
        if self.end == "priced":
            end = BacklogEnd(
                names=(site.symbol(f"{name}_end_price").name,),
                carrier=site.own_carrier(self.carrier),
                inputs=(may_lag_kwh.name, hours_left.name),
                max_kw=self.max_kw,
                missing_price=self.missing_price,
            )
            site.settle(lag, end_price=end)
        site.action(charge, discharge or None, name=name, idle=IdleRequest(at_least=wanted_kw))
        return charge, discharge, missing

    def _columns(self, site: Site) -> tuple[list[str], dict[str, Floats]]:
        """The stations' names, and the event inputs in the order that `Arrivals` expects."""
        sources = site.sources
        log = self.sessions.beside(sources.table.wall_clock, sources.table.has_zone)
        check_limit("sessions: stations", len(set(log.station)), MAX_DEVICES)
        starts = sources.steady_clock.to_numpy("datetime64[s]").astype(np.int64)
        sources.table.notes.extend(log.origin.notes)
        visits = place_sessions(log, sources.table, self.max_kw)
        check_dates(log, visits, sources.table, starts[sources.day_rows.ravel()])
        logged = visits.names
        if sources.has_held_out_days:
            visits = on_known_stations(
                visits, starts[sources.training_rows], 60 * site.step_minutes
            )
        if gone := [name for name in logged if name not in visits.names]:
            sources.table.notes.append(
                f"{log.origin.source}: no training day uses {', '.join(gone)}, so cars there are "
                "put on other stations that are free"
            )
        values = plain_charging(visits, starts, 60 * site.step_minutes, self.max_kw)
        if not values[:, HOURS, sources.training_rows].any():
            sources.table.notes.append(f"{log.origin.source}: no session falls on a training day")
        names = [re.sub(r"[^\w-]+", "_", name) for name in visits.names]
        if len(set(names)) < len(names):
            alike = [own for own, n in zip(visits.names, names, strict=True) if names.count(n) > 1]
            raise InputError(f"sessions: the stations {alike} differ only in punctuation")
        columns = {
            f"{name}_{entry}": column
            for name, own in zip(names, values, strict=True)
            for entry, column in zip(ENTRIES, own, strict=True)
            if entry != "stays" or self.max_discharge_kw
        }
        columns["count"] = (values[:, HOURS] > 0).sum(axis=0)
        return names, columns | {"weekday": sources.wall_clock.day_of_week.to_numpy()}
