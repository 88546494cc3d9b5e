"""Reading a log through the importer, onto the steps of a plant's series. Gaps stay gaps."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from memg_env import InputError, Take
from memg_env.data.clock import Seconds, as_seconds, find_zone, offset_name, wall_clock
from memg_env.data.table import SeriesTable
from memg_env.importer.formats.files import read_sheet
from memg_env.importer.sheet import MISSING, Question, Sheet, frame_sheet
from memg_env.importer.take import ImportContext, timeline_of
from memg_env.importer.time.columns import time_columns
from memg_env.importer.time.timeline import Timeline
from memg_env.importer.time.zones import REGIONS
from memg_env.importer.values.column import Column, read_column
from memg_env.importer.values.registers import is_register, running_total
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats
from memg_experiments.logs.columns import (
    Headers,
    Level,
    Meaning,
    all_actions,
    columns_of,
    find_levels,
    is_power,
)

LogLike = str | os.PathLike[str] | pd.DataFrame

ALL_TIME = (-(2**62), 2**62)
LONGEST_HOLD_S = 86_400  # of a value in a log that is written on each change
LEAST_COVERED = 0.5  # of a step, for its mean to count
SPIKE, MOST_SPIKES = (
    5,
    0.01,
)  # times what can flow; and a share of steps, beyond which units are off
STANDBY_SHARE = 0.01  # of a column's largest value; a meter at rest may read this much below zero


class LevelReadings(NamedTuple):
    """Of a level, in its stock's unit. A log does not say when within its row each was taken."""

    row_starts: Seconds
    row_s: int
    values: Floats


@dataclass
class Measurements:
    """By the episode table's names. `powers` have a mean for each row of the series, or NaN."""

    source: str
    span: str
    is_table: bool  # whether it is an episode table, and not a site's own record
    powers: dict[str, Floats] = field(default_factory=dict)
    levels: dict[str, LevelReadings] = field(default_factory=dict)
    signed: dict[str, str] = field(default_factory=dict)  # an action's header, if that names no way
    unused: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def read_measurements(
    log: LogLike, network: Network, table: SeriesTable, timezone: str | None
) -> Measurements:
    with _pointing_to_import():
        is_frame = isinstance(log, pd.DataFrame)
        sheet = frame_sheet(log, "the log") if is_frame else read_sheet(Path(log))  # type: ignore[arg-type]
        meanings = _meanings(sheet, network)
        timeline = _timeline(sheet, next(iter(meanings)), table, timezone)
        first, last = timeline.wall[[0, -1]].astype("M8[s]").astype("M8[D]")
        found = Measurements(sheet.source, f"{first} to {last}", _is_episode_table(sheet))
        if not found.is_table:
            used = {*meanings, *time_columns(sheet.silent())}
            found.unused = [name for name in sheet.names if name not in used]
        starts, step_s = as_seconds(table.steady_clock), 3600 // network.steps_per_hour
        levels = {level.column: level for level in find_levels(network)}
        for header, (kind, name) in meanings.items():
            column = read_column(timeline, header, _take(header, kind), header)
            if kind in ("level", "charge"):
                found.levels[name] = _readings(column, levels[name], kind == "charge")
                continue
            if kind != "setting":
                _check_unit(column)
            kw = _step_means(column, starts, step_s)
            if kind == "signed":
                found.signed[name] = header
                action = next(each for each in all_actions(network) if each.name == name)
                found.powers |= _both_ways(columns_of(network, action), kw)
            else:
                found.powers[name] = kw
        if questions := [note for note in sheet.notes if isinstance(note, Question)]:
            raise InputError("\n".join(questions))
    if timeline.step_s > step_s and not timeline.is_irregular:
        sheet.warn(f"its rows last {timeline.step_s / 60:g} minutes, so it hides shorter peaks")
    _pair_up(found, network, sheet)
    _drop_spikes(found, network, sheet)
    found.notes = [note for note in sheet.notes if "times are from 'time'" not in note]
    return found


@contextmanager
def _pointing_to_import() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if " --" not in str(error):
            raise
        raise InputError(
            f"{error}. The flags are those of memg import, whose table is a log too"
        ) from None


def _is_episode_table(sheet: Sheet) -> bool:
    return {"cost", "penalty_kwh"} <= set(sheet.names)


def _meanings(sheet: Sheet, network: Network) -> dict[str, Meaning]:
    headers = Headers(network)
    found: dict[str, Meaning] = {}
    for header in sheet.names:
        twin = next((each for each in sheet.twins if header in each), None)
        meaning = headers.meaning(sheet.aliases[header][0] if twin else header)
        if meaning is None or _is_blank(sheet.frame[header]):
            continue
        rival = next((h for h, each in found.items() if each.name == meaning.name), None)
        if rival and "charge" not in (meaning.kind, found[rival].kind):
            raise InputError(
                f"{sheet.source}: {rival!r} and {header!r} both stand for {meaning.name}; "
                "remove one"
            )
        if not rival:
            found[header] = meaning
    if not found:
        actions = [each for each in all_actions(network) if is_power(network, each)]
        examples = [name for action in actions for name in columns_of(network, action)]
        raise InputError(
            f"{sheet.source}: none of the columns {sheet.names[:8]} is one of the plant's. Name "
            f"them as in the episode table, such as {', '.join(examples[:4])}"
        )
    return found


def _is_blank(cells: pd.Series) -> bool:
    return all(MISSING.fullmatch(str(cell).strip()) for cell in cells)


def _take(header: str, kind: str) -> Take:
    return Take(column=header, unit="none" if kind == "setting" else None)


def _timeline(sheet: Sheet, header: str, table: SeriesTable, timezone: str | None) -> Timeline:
    """Times that name no zone are on the plant's wall clock."""
    zone = timezone or _zone_of(table)
    take = Take(column=header, stamps="start" if _is_episode_table(sheet) else None)
    timeline, _ = timeline_of(sheet, take, ImportContext(zone, None, ALL_TIME), header)
    if timeline.has_own_zone and not table.has_zone:
        raise InputError(
            f"{sheet.source}: its times name a zone, and those of the plant's series do not. Set "
            "the plant's `timezone`, or write the log's times on the series' clock, without a zone"
        )
    return timeline


def _zone_of(table: SeriesTable) -> str | None:
    """One whose clocks agree with the offsets in the plant's series."""
    steady, wall = as_seconds(table.steady_clock), as_seconds(table.wall_clock)
    zones = [offset_name(int(wall[0] - steady[0])), *(each.zone for each in REGIONS if each.zone)]
    return next((z for z in zones if (wall_clock(steady, find_zone(z)) == wall).all()), None)


def _check_unit(column: Column) -> None:
    source = column.timeline.sheet.source
    if column.unit and column.becomes != "kW":
        raise InputError(f"{source}: {column.name!r} is in {column.unit.name}, which is no power")
    if not column.unit and column.timeline.step_s != 3600:
        raise InputError(
            f"{source}: {column.name!r} names no unit; add [kW], [W] or [kWh] to its header"
        )


def _step_means(column: Column, starts: Seconds, step_s: int) -> Floats:
    """The mean power in each step, from powers, from energies, or from a meter's readings."""
    timeline, is_known = column.timeline, ~np.isnan(column.values)
    times, kw = timeline.steady[is_known], column.values[is_known]
    spans = np.diff(timeline.steady, append=timeline.steady[-1] + timeline.step_s)[is_known]
    if column.is_amount.all() and is_register(kw, times, column.name):
        timeline.sheet.note(f"{column.name!r} is read as a meter's running total")
        times, total = running_total(column)
        times, spans = times[:-1], np.diff(times)
        kw = np.diff(total) * 3600 / spans
        spans = np.where(spans > 1.5 * max(step_s, timeline.step_s), 0, spans)
    elif timeline.is_irregular and not column.is_amount.any():
        spans = spans.clip(max=LONGEST_HOLD_S)
    else:
        spans = np.where(spans > 1.5 * timeline.step_s, timeline.step_s, spans)
        kw = np.where(column.is_amount[is_known], kw * 3600 / spans, kw)

    def in_each_step(rates: Floats) -> Floats:
        before = np.cumsum(rates * spans) - rates * spans
        edges = np.stack([starts, starts + step_s])
        rows = (np.searchsorted(times, edges, "right") - 1).clip(min=0)
        passed = rates[rows] * (edges - times[rows]).clip(0, spans[rows])
        return np.asarray(np.diff(before[rows], axis=0)[0] + np.diff(passed, axis=0)[0])

    known_s = in_each_step(np.ones(len(kw)))
    means = in_each_step(kw) / np.where(known_s >= LEAST_COVERED * step_s, known_s, np.nan)
    return np.where(np.abs(means) < 1e-9 * np.abs(kw).max(), 0.0, means)  # the sums' rounding


def _readings(column: Column, level: Level, is_charge: bool) -> LevelReadings:
    timeline, is_known = column.timeline, ~np.isnan(column.values)
    values, sheet = column.values[is_known], timeline.sheet
    is_percent = "%" in column.name or column.becomes == "%"
    if level.stock.has_capacity and (is_percent or (is_charge and not column.is_amount.any())):
        full = 100 if is_percent or values.max() > 1.05 else 1
        values = values / full * level.stock.maximum
        sheet.note(f"{column.name!r} is {full} at {level.stock.maximum:g} kWh")
    # The importer's note on amounts says that they become powers, which a level does not.
    sheet.notes[:] = [n for n in sheet.notes if not (repr(column.name) in n and "becomes kW" in n)]
    row_s = 0 if timeline.is_irregular else timeline.step_s
    return LevelReadings(timeline.steady[is_known], row_s, values - level.offset)


def _both_ways(columns: list[str], kw: Floats) -> dict[str, Floats]:
    if len(columns) == 1:
        return {columns[0]: kw}
    return {columns[0]: kw.clip(min=0), columns[1]: (-kw).clip(min=0)}


def _pair_up(found: Measurements, network: Network, sheet: Sheet) -> None:
    """Of two opposite flows, one column may hold both, or the second may be written as negative."""
    powers = found.powers
    for action in all_actions(network):
        pair = columns_of(network, action)
        if len(pair) == 1 or not is_power(network, action):
            continue
        logged = [name for name in pair if name in powers and not np.isnan(powers[name]).all()]
        for name, other in (pair, pair[::-1]):
            if name not in logged:
                continue
            lowest, highest = np.nanmin(powers[name]), np.nanmax(powers[name])
            if lowest >= -STANDBY_SHARE * highest:
                continue
            if other not in logged:
                sheet.note(f"where {name} is negative, it is read as {other}")
                powers |= _both_ways([name, other], powers[name])
            elif highest <= -STANDBY_SHARE * lowest:
                sheet.note(f"{name} is written with a minus sign, which is dropped")
                powers[name] = -powers[name]
        for name, other in (pair, pair[::-1]) if len(logged) == 2 else ():
            powers[name] = np.where(np.isnan(powers[name]) & (powers[other] > 0), 0, powers[name])


def _drop_spikes(found: Measurements, network: Network, sheet: Sheet) -> None:
    """A logger's rare code for an error becomes a gap."""
    sizes = {flow.column: network.magnitudes[name] for name, flow in network.flows.items()}
    sizes |= {name: network.magnitude_of(formula) for name, formula in network.reports.items()}
    for name, kw in found.powers.items():
        is_spike = np.abs(kw) > SPIKE * max(sizes[name], network.typical_kw)
        if not found.is_table and 0 < is_spike.sum() <= MOST_SPIKES * np.isfinite(kw).sum():
            sheet.warn(f"left out {is_spike.sum():,} impossible value(s) of {name}")
            kw[is_spike] = np.nan
