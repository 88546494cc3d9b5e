"""Users' files as one regular series."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from memg_env.errors import InputError, suggest
from memg_env.fields import Count, Parameters
from memg_env.limits import MAX_ROWS, check_limit
from memg_env.reading.numbers import convert, read_numbers
from memg_env.reading.sheet import Sheet, frame_sheet, read_sheet
from memg_env.reading.stamps import DateOrder, Seconds, Stamps, read_stamps
from memg_env.reading.timeline import (
    Side,
    Timeline,
    as_times,
    build_timeline,
    find_zone,
    refuse_duplicates,
    usual_step_s,
    wall_clock,
)
from memg_env.reading.units import Unit, flagged_unit, header_unit, parse_unit

Source = str | os.PathLike[str] | pd.DataFrame


class Take(Parameters):
    """One column to import, and whatever its file leaves open."""

    column: str
    file: str | None = None  # where several have the column
    where: dict[str, str] = {}  # noqa: RUF012  # column → value; * and ? are wildcards
    unit: str | None = None
    timezone: str | None = None
    time: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    stamps: Side | None = None
    decimal: Literal[".", ","] | None = None
    fill: Literal["zero", "previous", "linear"] | None = None
    start: str | None = None  # for a file without dates
    interval_minutes: Annotated[Count, Field(gt=0, le=1440)] = 60


def import_series(
    sources: Source | Sequence[Source],
    takes: Mapping[str, Take | str],
    *,
    timezone: str | None = None,
    step_minutes: int = 60,
    since: str | None = None,
    until: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    year: int | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """The columns on their common steps, in kW and per kWh; and notes on what was assumed.

    `since` and `until` are wall-clock times; `until` itself is left out.
    """
    if step_minutes < 1 or 60 % step_minutes:
        raise InputError(f"step_minutes: should divide 60, and {step_minutes} does not")
    if year is not None and not 1800 < year < 2200:
        raise InputError(f"year: {year} is not a year of our time")
    if not takes or "time" in takes:
        raise InputError("take at least one column, under any name but 'time'")
    zone = find_zone(timezone) if timezone else None
    window = _moment("since", since or "1800-01-01"), _moment("until", until or "2200-01-01")
    sheets = [
        frame_sheet(source, "the DataFrame")
        if isinstance(source, pd.DataFrame)
        else read_sheet(Path(source), sheet=sheet, encoding=encoding, year=year)
        for source in (
            [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else sources
        )
    ]
    columns, offsets, spans = {}, [], []
    for name, given in takes.items():
        take = Take(column=given) if isinstance(given, str) else given
        timeline, column = _timeline(_sheet_for(take, sheets), take, timezone, year, window)
        if zone is not None:
            timeline = replace(timeline, wall=wall_clock(timeline.steady, zone))
        offsets.append(pd.Series(timeline.wall - timeline.steady, timeline.steady))
        regular = _regular(timeline, column, take)
        columns[name] = _resample(timeline, regular, 60 * step_minutes, int(offsets[0].iloc[0]))
        spans.append(
            f"{name} runs from {as_times(timeline.wall)[0]} to {as_times(timeline.wall)[-1]}"
        )
    table = pd.concat(columns, axis=1, join="inner")
    if table.empty:
        raise InputError(f"the series have no whole step in common: {'; '.join(spans)}")
    notes = [note for each in sheets for note in each.notes]
    for name, values in columns.items():
        if len(values) > len(table):
            notes.append(
                f"{name}: left out {len(values) - len(table):,} steps that another series lacks"
            )
    steady = table.index.to_numpy(np.int64)
    own_offsets = offsets[0].reindex(steady, method="ffill").to_numpy(np.int64)
    table.insert(
        0, "time", _iso(steady, own_offsets if zone is None else wall_clock(steady, zone) - steady)
    )
    return table.reset_index(drop=True), notes


def _moment(option: str, text: str) -> int:
    try:
        return int(np.datetime64(text.strip().replace(" ", "T"), "s").astype(np.int64))
    except ValueError:
        raise InputError(
            f"{option}: should be like 2024-06-18 or 2024-06-18T13:00, not {text!r}"
        ) from None


def _sheet_for(take: Take, sheets: list[Sheet]) -> Sheet:
    named = [s for s in sheets if take.file in (None, s.source, Path(s.source).name)]
    found = [sheet for sheet in named if sheet.matches(take.column)]
    if len(found) > 1:
        example = f"NAME={Path(found[0].source).name}:{take.column}"
        raise InputError(f"several files have a column {take.column!r}; take it as {example}")
    if not found:
        hint = suggest(take.column, [name for sheet in named for name in sheet.names])
        raise InputError(f"{', '.join(s.source for s in named)}: no column {take.column!r}; {hint}")
    sheet = found[0]
    for name, pattern in take.where.items():
        cells = sheet.frame[sheet.find(name)].map(str)
        kept = [
            value for value in cells.unique() if fnmatchcase(value.casefold(), pattern.casefold())
        ]
        if not kept:
            hint = suggest(pattern, cells.unique()[:12])
            raise InputError(f"{sheet.source}: no row has {name} = {pattern!r}; {hint}")
        sheet = sheet.rows(cells.isin(kept).to_numpy())
    return sheet


def _timeline(
    sheet: Sheet, take: Take, default_zone: str | None, year: int | None, window: tuple[int, int]
) -> tuple[Timeline, str]:
    column, zone = sheet.find(take.column), take.timezone or default_zone
    if take.start is not None:
        first = Stamps(np.array([_moment("start", take.start)]))
        begins = build_timeline(sheet.rows([0]), first, zone, "start").steady[0]
        stamps = Stamps(
            begins + 60 * take.interval_minutes * np.arange(len(sheet.frame)), side="start"
        )
        stamps = replace(stamps, zone="UTC" if zone else None)
        sheet.note(f"rows are taken to be {take.interval_minutes} minutes apart, from {take.start}")
    elif (found := read_stamps(sheet, take.time, take.date_order, year)) is None:
        raise InputError(
            f"{sheet.source}: no column holds dates; pass --start, or name one with --time"
        )
    else:
        stamps = found
    if zone is None and stamps.zone is None and stamps.offsets is None:
        raise InputError(
            f"{sheet.locate(0)}: the times name no zone; pass --timezone, such as Europe/Berlin"
        )
    if stamps.zone and take.start is None:
        sheet.note(f"its times are in {stamps.zone}, as the file says")
    timeline = build_timeline(
        sheet, stamps, zone, take.stamps or stamps.side or _side(sheet, stamps)
    )
    kept = (window[0] <= timeline.wall) & (timeline.wall < window[1])
    if not kept.any():
        raise InputError(f"{sheet.source}: no row lies between --since and --until")
    timeline = Timeline(
        timeline.sheet.rows(kept), timeline.steady[kept], timeline.wall[kept], timeline.step_s
    )
    refuse_duplicates(timeline, has_zone=True)
    return timeline, column


def _side(sheet: Sheet, stamps: Stamps) -> Side:
    """Stamps that run from just after midnight to midnight look like ends."""
    step_s, first, last = usual_step_s(stamps.written), stamps.written.min(), stamps.written.max()
    if first % 86400 != step_s or last % 86400:
        return "start"
    if step_s < 3600:
        return "end"
    if stamps.offsets is not None or stamps.zone:  # whole local days, seen from the next zone
        return "start"
    raise InputError(
        f"{sheet.locate(0)}: the times run from 01:00 to midnight, so they may mark the ends "
        "of their hours; pass --stamps end or --stamps start"
    )


def _unit(sheet: Sheet, column: str, take: Take) -> Unit | None:
    if take.unit is not None:
        return flagged_unit(take.unit)
    if unit := header_unit(column):
        return unit
    for index in range(sheet.frame.shape[1]):  # a column of units
        if (unit := parse_unit(str(sheet.frame.iloc[0, index]))) and unit.becomes in (
            "kW",
            "per kWh",
        ):
            cells = sheet.frame.iloc[:, index]
            if (differs := (cells != cells.iloc[0]).to_numpy()).any():
                raise InputError(
                    f"{sheet.locate(int(differs.argmax()))}: the unit changes; pass --where"
                )
            return unit
    return None


def _regular(timeline: Timeline, column: str, take: Take) -> pd.Series:
    """The values at every interval from the first to the last."""
    sheet, step_s = timeline.sheet, timeline.step_s
    values = read_numbers(sheet, column, take.decimal)
    if np.isinf(values).any():
        raise InputError(f"{sheet.locate(int(np.isinf(values).argmax()))}: {column!r} is infinite")
    if np.isnan(values).all():
        raise InputError(f"{sheet.source}: the column {column!r} holds no numbers")
    if unit := _unit(sheet, column, take):
        values = convert(sheet, column, values, unit, step_s / 3600)
    else:
        sheet.note(
            f"{column!r} names no unit that is converted: kept as it is, as a rate (see --unit)"
        )
    position, remainder = np.divmod(timeline.steady - timeline.steady[0], step_s)
    if remainder.any():
        row = int(remainder.astype(bool).argmax())
        raise InputError(
            f"{sheet.locate(row)}: {as_times(timeline.wall)[row]} is off the file's steps of "
            f"{step_s / 60:g} minutes; correct it, or choose a part with --since or --until"
        )
    check_limit(
        f"{sheet.source}: intervals from the first time to the last", position[-1], MAX_ROWS
    )
    regular = pd.Series(values, position).reindex(range(position[-1] + 1))
    if missing := int(regular.isna().sum()):
        if take.fill is None:
            row = int(np.searchsorted(position, regular.isna().argmax()))
            what = "has no value at" if np.isnan(values[row]) else "has a gap before"
            raise InputError(
                f"{sheet.locate(row)}: {column!r} {what} {as_times(timeline.wall)[row]}, and lacks "
                f"{missing:,} values in all; pass --fill zero, previous or linear, "
                "or check --timezone"
            )
        filled = {
            "zero": regular.fillna(0),
            "previous": regular.ffill(),
            "linear": regular.interpolate(),
        }
        regular = filled[take.fill].bfill()
        sheet.note(f"filled {missing:,} of {len(regular):,} values of {column!r} ({take.fill})")
    return regular


def _resample(timeline: Timeline, values: pd.Series, step_s: int, offset_s: int) -> pd.Series:
    """Means over steps that start on the wall clock's hour, which conserves energy."""
    start_s, sheet = int(timeline.steady[0]), timeline.sheet
    lead_s = -(start_s + offset_s) % step_s
    piece_s = math.gcd(timeline.step_s, step_s, lead_s)
    check_limit(
        f"{sheet.source}: pieces to resample",
        len(values) * timeline.step_s / piece_s,
        10 * MAX_ROWS,
    )
    pieces = values.to_numpy().repeat(timeline.step_s // piece_s)[lead_s // piece_s :]
    steps, rest = divmod(len(pieces), step_s // piece_s)
    if timeline.step_s != step_s:
        sheet.note(
            f"its {timeline.step_s / 60:g}-minute values are resampled to {step_s // 60} minutes"
        )
    if lead_s or rest:
        sheet.note("a part of a step at its start or end is left out")
    means = pieces[: len(pieces) - rest].reshape(steps, step_s // piece_s).mean(axis=1)
    return pd.Series(means, start_s + lead_s + step_s * np.arange(steps))


def _iso(steady: Seconds, offsets: Seconds) -> list[str]:
    local = np.datetime_as_string((steady + offsets).astype("datetime64[s]"))
    suffix = {
        s: f"{'-' if s < 0 else '+'}{abs(s) // 3600:02}:{abs(s) // 60 % 60:02}"
        for s in set(offsets.tolist())
    }
    return [
        time + suffix[offset] for time, offset in zip(local.tolist(), offsets.tolist(), strict=True)
    ]
