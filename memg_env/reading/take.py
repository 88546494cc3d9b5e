"""One column to import: its rows, and their times."""

import shlex
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from memg_env.errors import InputError, suggest
from memg_env.fields import Count, Parameters
from memg_env.reading.table.sheet import Sheet, column_hint
from memg_env.reading.time.day_cells import CLOCK
from memg_env.reading.time.file_zone import with_file_zone
from memg_env.reading.time.jitter import on_steps
from memg_env.reading.time.late_days import doubt_gas_day
from memg_env.reading.time.repeats import without_repeats
from memg_env.reading.time.stamps import DateOrder, Stamps, read_stamps
from memg_env.reading.time.timeline import (
    Side,
    SkippedTimeError,
    Timeline,
    build_timeline,
    refuse_duplicates,
    usual_step_s,
)


class Take(Parameters):
    """One column for `import_series`, and whatever its file leaves open.

    Only `column` is needed. What the other fields leave at None is read from the file. Where that
    is in doubt, the import stops or warns, and names the option.

    ## Fields
    - `column`: its header, or a sum or difference of headers, such as "Day + Night - Export".
    - `file`: the name or path of the one source to read. None joins all that have the column.
    - `where`: keeps only the rows in which other columns have these values, as in
      `{"zone": "DE*"}`; `*` and `?` are wildcards.
    - `unit`: the unit of the values, such as "W", "kWh" or "ct/kWh". It overrules the file's.
    - `timezone`: the zone in which this column's times are written. None is the file's own, or else
      that of the import.
    - `time`: the column that holds the times, or a date's column and then a time's. If empty, they
      are searched for.
    - `date_order`: "dmy" or "mdy", for dates that could be either.
    - `stamps`: whether a time marks the "start" or the "end" of its interval.
    - `decimal`: the decimal mark, "." or ",".
    - `fill`: how gaps are filled: "zero", "previous" or "linear". None refuses gaps.
    - `start`: the first row's time in a file without dates, such as "2024-06-18T13:00". None reads
      the file's dates.
    - `interval_minutes`: the time between the rows of such a file.
    - `cumulative`: whether the values are a meter's running readings. With None, values that look
      like them stop the import.
    - `missing`: what stands for "no value", such as `[-1]`. None takes the usual codes, such as
      -999, and `["none"]` takes every number as a value.
    - `max_fill`: the largest share of the series that may be invented.
    - `calorific_value`: the kWh in a cubic metre, for gas that is given by volume and for its
      price. None is for any other column.
    - `scale`: a factor on the result, such as −1 or a transformer's ratio. Any but 1 replaces a
      factor that the file states.
    """

    column: str
    file: str | None = None
    where: dict[str, str] = {}  # noqa: RUF012
    unit: str | None = None
    timezone: str | None = None
    time: tuple[str, ...] = ()
    date_order: DateOrder | None = None
    stamps: Side | None = None
    decimal: Literal[".", ","] | None = None
    fill: Literal["zero", "previous", "linear"] | None = None
    start: str | None = None
    interval_minutes: Annotated[Count, Field(gt=0, le=1440)] = 60
    cumulative: bool | None = None
    missing: tuple[str | float, ...] | None = None
    max_fill: Annotated[float, Field(ge=0, le=1)] = 1 / 3
    calorific_value: Annotated[float, Field(gt=0, lt=1e5)] | None = None
    scale: Annotated[float, Field(allow_inf_nan=False)] = 1.0


class OutsideWindowError(InputError):
    """No row of a file lies between `since` and `until`."""


def read_moment(option: str, text: str) -> int:
    try:
        return int(np.datetime64(text.strip().replace(" ", "T"), "s").astype(np.int64))
    except ValueError:
        raise InputError(
            f"{option}: should be like 2024-06-18 or 2024-06-18T13:00, not {text!r}"
        ) from None


def files_of(take: Take, sheets: list[Sheet]) -> list[Sheet]:
    return [s for s in sheets if take.file in (None, s.source, Path(s.source).name)]


def rows_of(take: Take, sheets: list[Sheet]) -> list[Sheet]:
    """Its rows in each file that has the column."""
    named = files_of(take, sheets)
    found = [sheet for sheet in named if sheet.matches(take.column)]
    if not found:
        hint = column_hint(take.column, named)
        raise InputError(f"{', '.join(s.source for s in named)}: no column {take.column!r}; {hint}")
    return [_chosen_rows(take, sheet.table_of(take.column)) for sheet in found]


def _chosen_rows(take: Take, sheet: Sheet) -> Sheet:
    for name, pattern in take.where.items():
        cells = sheet.frame[sheet.find(name)].map(str)
        values = cells.unique()
        kept = [value for value in values if value == pattern and set("*?[") & set(value)] or [
            value for value in values if fnmatchcase(value.casefold(), pattern.casefold())
        ]
        if not kept:
            hint = suggest(pattern, cells.unique()[:12])
            raise InputError(f"{sheet.source}: no row has {name} = {pattern!r}; {hint}")
        sheet = sheet.rows(cells.isin(kept).to_numpy())
    return sheet


def timeline_of(
    sheet: Sheet,
    take: Take,
    default_zone: str | None,
    year: int | None,
    window: tuple[int, int],
    series: str,
) -> tuple[Timeline, str]:
    column, zone = sheet.find(take.column), take.timezone or default_zone
    if take.start is not None:
        stamps = Stamps(np.array([read_moment("start", take.start)]), side="start")
    elif sheet.cells_per_day and CLOCK not in sheet.names:
        raise InputError(
            f"{sheet.source}: its title does not say for sure which day it is about; "
            "pass that day with --start"
        )
    elif (found := read_stamps(sheet, take.time, take.date_order, year)) is None:
        raise InputError(
            f"{sheet.source}: no column holds dates; pass --start, or name one with --time"
        )
    else:
        stamps = found if take.cumulative else on_steps(sheet, found)
        stamps = replace(stamps, side=take.stamps or stamps.side)
        stamps = with_file_zone(sheet, stamps, default_zone, take.timezone, column, series)
    if zone is None and stamps.zone is None and stamps.offsets is None:
        raise InputError(
            f"{sheet.locate(0)}: the times name no zone; pass --timezone, such as Europe/Berlin"
        )
    if take.start is not None:
        minutes = 1440 // sheet.cells_per_day if sheet.cells_per_day else take.interval_minutes
        sheet.note(f"rows are taken to be {minutes} minutes apart, from {take.start}")
        stamps = _counted(sheet, stamps, 60 * minutes, zone)
    elif stamps.side is None:
        is_placed = found is not None and (found.offsets is not None or bool(found.zone))
        stamps = replace(stamps, side=_side(sheet, stamps, is_placed))
    try:
        timeline = build_timeline(sheet, stamps, zone, stamps.side)
    except SkippedTimeError as error:
        flag = shlex.quote(f"{series}:{error.fixed_zone}")
        raise InputError(f"{error}: pass --timezone {flag}") from None
    doubt_gas_day(sheet, stamps.columns, timeline.wall)
    is_own = take.start is None and (stamps.zone is not None or stamps.offsets is not None)
    timeline = replace(timeline, has_own_zone=is_own)
    kept = (window[0] <= timeline.wall) & (timeline.wall < window[1])
    if not kept.any():
        raise OutsideWindowError(f"{sheet.source}: no row lies between --since and --until")
    timeline = without_repeats(timeline.rows(kept), stamps)
    refuse_duplicates(timeline, has_zone=True)
    return timeline, column


def _counted(sheet: Sheet, first: Stamps, step_s: int, zone: str | None) -> Stamps:
    """Rows without dates follow each other in elapsed time, and days on the calendar."""
    later_s = step_s * np.arange(len(sheet.frame))
    if step_s == 86400:
        return replace(first, written=first.written[0] + later_s)
    begins = build_timeline(sheet.rows([0]), first, zone, "start").steady[0]
    return Stamps(begins + later_s, zone="UTC", side="start")


def _side(sheet: Sheet, stamps: Stamps, is_placed: bool) -> Side:
    """Stamps that run from just after midnight to midnight look like ends."""
    step_s, first, last = usual_step_s(stamps.written), stamps.written.min(), stamps.written.max()
    if first % 86400 != step_s or last % 86400:
        return "start"
    if step_s < 3600:
        return "end"
    if is_placed:  # whole local days, seen from the next zone
        return "start"
    raise InputError(
        f"{sheet.locate(0)}: the times run from 01:00 to midnight, so they may mark the ends "
        "of their hours; pass --stamps end or --stamps start"
    )
