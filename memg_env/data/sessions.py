"""A charger's sessions on the plant's clock, checked, and as a plain charger would serve them."""

from __future__ import annotations

import hashlib
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import (
    DAY_S,
    Seconds,
    WrittenTimes,
    as_seconds,
    as_times,
    iso_texts,
    offset_name,
)
from memg_env.data.table import Cells, SeriesTable
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

# The event inputs of a station; `devices/stations.py` explains them.
ENTRIES = ("need_kwh", "hours_left", "plain_kw", "may_lag_kwh", "stays")
NEED, HOURS, PLAIN, MAY_LAG, STAYS = range(len(ENTRIES))
LARGEST_KWH = 1e9
LEAST_MET_SHARE = 0.03  # of a log's energy; below it, the log is likely to be in Wh
QUIET_DAYS = 14  # at the start or end of the series, which suggest that the log is too short


@dataclass(frozen=True, eq=False, repr=False)
class Sessions:
    """A charger's log: each session's station, arrival, departure and energy.

    It holds the log's content, so it goes wherever its plant goes. `str` gives its SHA-256.
    """

    origin: Cells  # without columns: it locates the rows, and holds the notes
    station: tuple[str, ...]
    arrival: WrittenTimes
    departure: WrittenTimes
    energy_kwh: Floats
    # The UTC offsets of both times, from a zone that the log names apart from them.
    offsets: tuple[Seconds, Seconds] | None = None
    unfinished: tuple[tuple[int, str], ...] = ()  # the arrival, and what its row lacks

    def beside(self, wall_clock: pd.DatetimeIndex, has_zone: bool) -> Sessions:
        """The log for a series on this clock. One that names no zone is in the log's local time."""
        first_s, last_s = as_seconds(wall_clock[[0, -1]])
        for arrival_s, fault in self.unfinished:
            if first_s - DAY_S < arrival_s < last_s + DAY_S:
                raise InputError(f"{fault}; fill it in, or remove the row")
        if self.offsets is None or (not has_zone and self.offsets[0].any()):
            return self
        arrival, departure = (
            WrittenTimes(stamps.written, offsets)
            for stamps, offsets in zip((self.arrival, self.departure), self.offsets, strict=True)
        )
        return replace(self, arrival=arrival, departure=departure)

    def to_csv(self) -> bytes:
        columns = {
            "station": self.station,
            "arrival": iso_texts(self.arrival.written, self.arrival.offsets),
            "departure": iso_texts(self.departure.written, self.departure.offsets),
            "energy_kwh": self.energy_kwh,
        }
        for role, offsets in zip(("arrival", "departure"), self.offsets or (), strict=False):
            columns[f"{role} time zone"] = [offset_name(each) for each in offsets.tolist()]
        return pd.DataFrame(columns).to_csv(index=False, lineterminator="\n").encode()

    @cached_property
    def _digest(self) -> str:
        """Where the offsets matter, they move the plant's series, which is hashed too."""
        return hashlib.sha256(replace(self, offsets=None).to_csv()).hexdigest()

    def __repr__(self) -> str:
        return f"<{len(self.station)} sessions, {self._digest}>"


class Visits(NamedTuple):
    """The sessions, placed on a plant's clock."""

    names: list[str]  # of the stations
    station: NDArray[np.intp]  # this and the rest have an entry for each session
    arrival: Seconds  # on the table's steady clock
    departure: Seconds
    need_kwh: Floats


def place_sessions(log: Sessions, table: SeriesTable, max_kw: float) -> Visits:
    """A time that the clocks repeat is taken as the first, unless that makes the log impossible."""
    names = sorted(set(log.station), key=_natural_order)
    number = {name: index for index, name in enumerate(names)}
    station = np.array([number[name] for name in log.station])
    (arrival, late_arrival), (departure, late_departure) = (
        _steady(log, stamps, table) for stamps in (log.arrival, log.departure)
    )
    departure = np.where(departure < arrival, late_departure, departure)
    if (is_reversed := departure < arrival).any():
        row = int(is_reversed.argmax())
        times = as_times(np.array([log.departure.written[row], log.arrival.written[row]]))
        raise InputError(
            f"{log.origin.locate(row)}: the departure {times[0]} is before the arrival {times[1]}"
        )
    order = np.lexsort([departure, arrival, station])
    earlier, later = order[:-1], order[1:]
    overlaps = (station[earlier] == station[later]) & (arrival[later] < departure[earlier])
    for before, row in zip(earlier[overlaps], later[overlaps], strict=True):
        if not departure[before] <= late_arrival[row] <= departure[row]:
            raise InputError(
                f"{log.origin.locate(row)}: this session overlaps that of "
                f"{log.origin.locate(before).rpartition(', ')[2]} on station {log.station[row]!r}; "
                "give each connector a name of its own"
            )
        arrival[row] = late_arrival[row]
    need_kwh = np.minimum(log.energy_kwh, max_kw * (departure - arrival) / 3600)
    if need_kwh.sum() < LEAST_MET_SHARE * log.energy_kwh.sum():
        raise InputError(
            f"{log.origin.source}: {max_kw:g} kW can deliver {need_kwh.sum():,.4g} of its "
            f"{log.energy_kwh.sum():,.4g} kWh. If the energy is in Wh, head its column "
            "'energy [Wh]'; or else raise max_kw"
        )
    if (is_cut := need_kwh < log.energy_kwh * (1 - 1e-9)).any():
        table.notes.append(
            f"{log.origin.locate(int(is_cut.argmax()))}: {max_kw:g} kW cannot meet the need; "
            f"{is_cut.sum()} of {len(is_cut)} sessions are cut to what it can, which leaves out "
            f"{1 - need_kwh.sum() / log.energy_kwh.sum():.1%} of the energy"
        )
    return Visits(names, station, arrival, departure, need_kwh)


def plain_charging(visits: Visits, starts: Seconds, step_s: int, max_kw: float) -> Floats:
    """[station, entry, row], for steps that begin at `starts`."""
    first = np.searchsorted(starts + step_s, visits.arrival, "right")
    counts = np.searchsorted(starts, visits.departure) - first
    counts = np.where(visits.departure > visits.arrival, counts, 0)
    visit = np.repeat(np.arange(len(first)), counts)
    row = np.arange(len(visit)) + (first - counts.cumsum() + counts)[visit]
    since, left = starts[row] - visits.arrival[visit], visits.departure[visit] - starts[row]
    need = visits.need_kwh[visit]
    before, after = (np.clip(max_kw * s / 3600, 0, need) for s in (since, since + step_s))
    spare = max_kw * (left - step_s) / 3600 - (need - after)

    values = np.zeros((len(visits.names), len(ENTRIES), len(starts)))
    at = visits.station[visit], row
    np.add.at(values[:, NEED], at, need - before)
    np.maximum.at(values[:, HOURS], at, left / 3600)
    np.add.at(values[:, PLAIN], at, (after - before) * 3600 / step_s)
    np.maximum.at(values[:, MAY_LAG], at, np.minimum(after, spare))
    values[:, STAYS][at] = 1
    np.minimum.at(values[:, STAYS], at, left > step_s)
    values[:, PLAIN] = values[:, PLAIN].clip(max=max_kw)
    return values


def check_dates(log: Sessions, visits: Visits, table: SeriesTable, starts: Seconds) -> None:
    """Whether the log covers the plant's days, whose steps begin at `starts`."""
    source, step_s = log.origin.source, starts[1] - starts[0]
    is_inside = np.searchsorted(starts, visits.departure, "right") > np.searchsorted(
        starts + step_s, visits.arrival, "right"
    )
    first, last = as_times(np.array([log.arrival.written.min(), log.departure.written.max()]))
    spans = (
        f"the log runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, and the series from "
        f"{table.wall_clock[0]:%Y-%m-%d} to {table.wall_clock[-1]:%Y-%m-%d}"
    )
    if not is_inside.any():
        raise InputError(f"{source}: no session falls on a day of the series; {spans}")
    if outside := int((~is_inside).sum()):
        table.notes.append(f"{source}: {outside} sessions fall on no day of the series")
    quiet_s = max(visits.arrival.min() - starts[0], starts[-1] - visits.departure.max())
    if quiet_s > QUIET_DAYS * DAY_S:
        table.notes.append(f"{source}: {spans}; no car comes on the other days")


def on_known_stations(visits: Visits, known_starts: Seconds, step_s: int) -> Visits:
    """Cars at a station that is unused in all known steps go to one that is used, and is free.

    Stations are alike, so held-out days then add no action. A car that finds none keeps its own.
    """
    first = np.searchsorted(known_starts + step_s, visits.arrival, "right")
    known = np.unique(visits.station[np.searchsorted(known_starts, visits.departure) > first])
    station = visits.station.copy()
    strangers = np.flatnonzero(~np.isin(station, known))
    for row in strangers[np.argsort(visits.arrival[strangers], kind="stable")]:
        overlaps = (visits.arrival < visits.departure[row]) & (
            visits.departure > visits.arrival[row]
        )
        if len(free := np.setdiff1d(known, station[overlaps])):
            station[row] = free[0]
    used, station = np.unique(station, return_inverse=True)
    return visits._replace(names=[visits.names[index] for index in used], station=station)


def _steady(log: Sessions, stamps: WrittenTimes, table: SeriesTable) -> tuple[Seconds, Seconds]:
    """The first and the last moment that each time can mean."""
    written = stamps.written
    if stamps.offsets is not None:
        if not table.has_zone:
            raise InputError(
                f"{log.origin.source} tells its time zone, and the series does not; "
                "set the plant's `timezone`"
            )
        return written - stamps.offsets, written - stamps.offsets
    moments = np.array([written - table.utc_offsets(written + s) for s in (-DAY_S, DAY_S)])
    is_real = np.array([each + table.utc_offsets(each) == written for each in moments])
    if (is_skipped := ~is_real.any(axis=0)).any():
        row = int(is_skipped.argmax())
        raise InputError(
            f"{log.origin.locate(row)}: the clocks skipped {as_times(written)[row]}; "
            "if the log ignores daylight saving, give its times a UTC offset"
        )
    moments = np.where(is_real, moments, moments[::-1])
    return moments.min(axis=0), moments.max(axis=0)


def _natural_order(name: str) -> list[str]:
    return [
        *(part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", name)),
        name,
    ]
