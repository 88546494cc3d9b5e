"""One column to import: its rows, and their times."""

import re
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from memg_env.data.clock import find_zone, look_like_ends, modal_step_s, wall_clock
from memg_env.importer.sheet import START_TIME, Sheet, flag_for, missing_column_hint
from memg_env.importer.time.file_zone import with_file_zone
from memg_env.importer.time.spellings import DateOrder
from memg_env.importer.time.stamps import Side, Stamps, ask_about_gas_day, on_steps, read_stamps
from memg_env.importer.time.timeline import (
    SkippedTimeError,
    Timeline,
    build_timeline,
    refuse_duplicates,
    without_repeats,
)
from memg_env.parameters.field_types import Count, Parameters
from memg_env.utils.errors import InputError, suggest


class Take(Parameters):
    """One column for `import_series`, and whatever its file leaves open.

    Only `column` is needed. What the other fields leave at None is read from the file. Where that
    is in doubt, the import stops, and names the option.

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
    - `start`: when the first row's interval begins in a file without dates, such as
      "2024-06-18T13:00". `stamps` does not move it. None reads the file's dates.
    - `interval_minutes`: the time between the rows of such a file.
    - `cumulative`: whether the values are a meter's running readings. With None, values that look
      like them stop the import.
    - `missing`: what stands for "no value", such as `[-1]`. None takes the usual codes, such as
      -999, and `["none"]` takes every number as a value.
    - `max_fill`: the largest share of the series that may be invented.
    - `calorific_value`: the kWh in a cubic metre, for gas that is given by volume and for its
      price. None is for any other column.
    - `scale`: a factor on the result, such as −1 or a transformer's ratio. Any but ±1 replaces a
      factor that the file states.
    - `trust`: whether to import it with a warning where its values look misread, such as sun at
      night. Otherwise they stop the import.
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
    trust: bool = False


class ImportContext(NamedTuple):
    """What holds for all series of one import."""

    site_zone: str | None
    year: int | None
    window: tuple[int, int]  # `since` and `until`, in seconds on the site's clock


class OutsideWindowError(InputError):
    """No row of a file lies between `since` and `until`."""


def read_moment(option: str, text: str, zone: str | None) -> int:
    """In seconds since 1970 on the wall clock."""
    advice = f"{option}: should be like 2024-06-18 or 2024-06-18T13:00, not {text!r}"
    iso = text.strip().replace(" ", "T")
    if zone in ("UTC", "Etc/UTC"):
        iso = re.sub(r"(Z|\+00:?00)$", "", iso)
    if re.search("T.*[-+Z]", iso):  # numpy would move it to UTC
        raise InputError(f"{advice}; it is on the wall clock, so leave out the offset")
    try:
        moment = np.datetime64(iso, "s")
    except ValueError:
        raise InputError(advice) from None
    if not moment < np.datetime64("10000"):  # numpy takes 20240618 for a year
        raise InputError(advice)
    return int(moment.astype(np.int64))


def files_of(take: Take, sheets: list[Sheet]) -> list[Sheet]:
    named = [s for s in sheets if take.file in (None, s.source, Path(s.source).name)]
    if take.file is not None and not named:
        hint = suggest(take.file, [sheet.source for sheet in sheets])
        raise InputError(f"file: {take.file!r} is none of the sources; {hint}")
    return named


def rows_of(take: Take, sheets: list[Sheet]) -> list[Sheet]:
    """Its rows in each file that has the column."""
    named = files_of(take, sheets)
    found = [sheet for sheet in named if sheet.matches(take.column)]
    if not found:
        hint = missing_column_hint(take.column, named)
        raise InputError(f"{', '.join(s.source for s in named)}: no column {take.column!r}; {hint}")
    return [_chosen_rows(take, sheet.table_of(take.column)) for sheet in found]


def _chosen_rows(take: Take, sheet: Sheet) -> Sheet:
    for name, pattern in take.where.items():
        cells = sheet.frame[sheet.find(name)].map(str)
        values = cells.unique()
        if pattern in values and set("*?[") & set(pattern):  # a value that looks like a pattern
            kept = [pattern]
        else:
            kept = [value for value in values if fnmatchcase(value.casefold(), pattern.casefold())]
        if not kept:
            hint = suggest(pattern, values[:12])
            raise InputError(f"{sheet.source}: no row has {name} = {pattern!r}; {hint}")
        sheet = sheet.rows(cells.isin(kept).to_numpy())
    return sheet


def timeline_of(
    sheet: Sheet, take: Take, context: ImportContext, series: str
) -> tuple[Timeline, str]:
    """The times of the rows within the import's window, and the column's full header."""
    site_zone, year, window = context
    column, zone = sheet.find(take.column), take.timezone or site_zone
    if take.start is None:
        stamps = _written(sheet, take, column, site_zone, year, series)
    else:
        stamps = _counted(sheet, take.start, take.interval_minutes, zone)
    try:
        timeline = build_timeline(sheet, stamps, zone)
    except SkippedTimeError as error:
        flag = flag_for(series, "--timezone", error.fixed_zone)
        raise InputError(f"{error}: pass {flag}") from None
    ask_about_gas_day(sheet, stamps.columns, timeline.wall)
    timeline = replace(timeline, has_own_zone=take.start is None and stamps.has_zone)
    wall = wall_clock(timeline.steady, find_zone(site_zone)) if site_zone else timeline.wall
    kept = (window[0] <= wall) & (wall < window[1])
    if not kept.any():
        raise OutsideWindowError(f"{sheet.source}: no row lies between --since and --until")
    timeline = without_repeats(timeline.rows(kept), stamps)
    refuse_duplicates(timeline, has_zone=True)
    return timeline, column


def _written(
    sheet: Sheet, take: Take, column: str, site_zone: str | None, year: int | None, series: str
) -> Stamps:
    """The file's own stamps, with their zone and side settled."""
    if sheet.cells_per_day and START_TIME not in sheet.names:
        raise InputError(
            f"{sheet.source}: its title does not say for sure which day it is about; "
            "pass that day with --start"
        )
    if (found := read_stamps(sheet, take.time, take.date_order, year)) is None:
        raise InputError(
            f"{sheet.source}: no column holds dates; pass --start, or name one with --time"
        )
    stamps = found if take.cumulative else on_steps(sheet, found)
    stamps = replace(stamps, side=take.stamps or stamps.side)
    stamps = with_file_zone(sheet, stamps, site_zone, take.timezone, column, series)
    if not (stamps.has_zone or take.timezone or site_zone):
        raise _no_zone(sheet)
    return replace(stamps, side=stamps.side or _side(sheet, stamps, found.has_zone))


def _counted(sheet: Sheet, start: str, interval_minutes: int, zone: str | None) -> Stamps:
    """Rows without dates follow each other in elapsed time, and days on the calendar."""
    first = Stamps(np.array([read_moment("start", start, zone)]), side="start")
    if zone is None:
        raise _no_zone(sheet)
    minutes = 1440 // sheet.cells_per_day if sheet.cells_per_day else interval_minutes
    sheet.note(f"rows are taken to be {minutes} minutes apart, from {start}")
    later_s = 60 * minutes * np.arange(len(sheet.frame))
    if minutes == 1440:
        return replace(first, written=first.written[0] + later_s)
    begins = build_timeline(sheet.rows([0]), first, zone).steady[0]
    return Stamps(begins + later_s, zone="UTC", side="start")


def _no_zone(sheet: Sheet) -> InputError:
    return InputError(
        f"{sheet.locate(0)}: the times name no zone; pass --timezone, such as Europe/Berlin"
    )


def _side(sheet: Sheet, stamps: Stamps, has_zone: bool) -> Side:
    if not look_like_ends(stamps.written):
        return "start"
    if modal_step_s(stamps.written) < 3600:
        return "end"
    if has_zone:  # whole local days, seen from the next zone
        return "start"
    raise InputError(
        f"{sheet.locate(0)}: the times run from 01:00 to midnight, so they may mark the ends "
        "of their hours; pass --stamps end or --stamps start"
    )
