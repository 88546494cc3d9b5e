"""`import_series`: users' files as one table of regular series."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import DAY_S, Seconds, as_times, find_zone, iso_texts, wall_clock
from memg_env.data.gaps import runs_of
from memg_env.importer.formats.files import read_sheet
from memg_env.importer.formats.interval_columns import as_day_rows, warn_of_numbered_columns
from memg_env.importer.quality_checks import CheckedSeries, check_quality, role_of
from memg_env.importer.sheet import Question, Sheet, frame_sheet
from memg_env.importer.take import (
    ImportContext,
    OutsideWindowError,
    Take,
    files_of,
    read_moment,
    rows_of,
    timeline_of,
)
from memg_env.importer.time.file_zone import place_day_cells
from memg_env.importer.values.column import Column, read_column
from memg_env.importer.values.series import Term, summed
from memg_env.utils.errors import InputError
from memg_env.utils.text import shell_quote

SignedNames = tuple[tuple[int, str], ...]

Source = str | os.PathLike[str] | pd.DataFrame


class SeriesRequest(NamedTuple):
    """One series of the result, and the columns that make it."""

    name: str
    take: Take
    terms: list[Term]

    @property
    def columns(self) -> list[Column]:
        """Those of its first term, which speak for the series."""
        return self.terms[0].columns


def import_series(
    sources: Source | Sequence[Source],
    takes: Mapping[str, Take | str],
    *,
    timezone: str | None = None,
    step_minutes: int | None = None,
    since: str | None = None,
    until: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    year: int | None = None,
) -> tuple[pd.DataFrame, list[str]]:
    """Turn meter, price and weather files into one table that a plant can take as its series.

    Returns the table and a list of notes. The table has a `time` column of interval starts with
    their UTC offsets, powers in kW and prices per kWh, on the steps that all series share. Its
    `attrs` have its "step_minutes", and under "filled" each series' runs of filled rows. The notes
    say what was assumed, and one that starts with "Warning: " says what is unusual. Where a file
    leaves something open or seems misread, an `InputError` names the option that settles it.

    ## Arguments
    - `sources`: a path or a DataFrame, or a list of them. Files that have the same column are
      joined in time.
    - `takes`: the series to make, by their new names. Each is a `Take`, or just the name of a
      column.
    - `timezone`: the zone of the result, and of files that state none, such as "Europe/Berlin".
      With None, each file or take must state its zone, and the result has the first series'
      offsets.
    - `step_minutes`: the step of the result; any divisor of 60. None is the finest step of the
      series. Resampling conserves energy.
    - `since`: the first time to keep, on the result's wall clock, as "2024-06-18" or
      "2024-06-18T13:00". None keeps all from the start.
    - `until`: the first time to leave out, likewise. None keeps all to the end.
    - `sheet`: the name of a workbook's sheet. Or that of a file in a zip archive. None takes the
      only long table.
    - `encoding`: a text file's code page, such as "cp1250". None is for Unicode and Windows-1252.
    - `year`: the first row's year, for a typical year or dates that have none. None is 2021.
    """
    if step_minutes is not None and (step_minutes < 1 or 60 % step_minutes):
        raise InputError(f"step_minutes: should divide 60, and {step_minutes} does not")
    if year is not None and not 1800 < year < 2200:
        raise InputError(f"year: {year} is not a year of our time")
    if not takes or "time" in takes:
        raise InputError("take at least one column, under any name but 'time'")
    zone = find_zone(timezone) if timezone else None
    window = (
        read_moment("since", since or "1800-01-01", timezone),
        read_moment("until", until or "2200-01-01", timezone),
    )
    if isinstance(sources, str | os.PathLike | pd.DataFrame):
        sources = [sources]
    sheets = [
        frame_sheet(source, "the DataFrame")
        if isinstance(source, pd.DataFrame)
        else read_sheet(Path(source), sheet=sheet, encoding=encoding, year=year)
        for source in sources
    ]
    context = ImportContext(timezone, year, window)
    requests = [_request(name, take, sheets, context) for name, take in takes.items()]
    step_s = 60 * (step_minutes or _finest_step_minutes(requests))
    file_offsets = _file_offsets(requests[0].columns)
    columns = {
        each.name: each.take.scale
        * summed(each.terms, each.take, step_s, int(file_offsets.iloc[0]))
        for each in requests
    }
    notes = [note for each in sheets for note in each.notes]
    _stop_at_questions(notes)

    table = pd.concat(columns, axis=1, join="inner")
    spans = "; ".join(map(_span, requests))
    if table.empty:
        raise InputError(f"the series have no whole step in common: {spans}")
    steady = table.index.to_numpy(np.int64)
    if zone is None:
        utc_offsets = file_offsets.reindex(steady, method="ffill").to_numpy(np.int64)
        if not utc_offsets.any():
            notes.append("the table is in UTC; for tariffs on the site's clock, pass --timezone")
    else:
        utc_offsets = wall_clock(steady, zone) - steady

    filled = {}
    for request in requests:
        series = _checked_series(request, table[request.name], utc_offsets, step_s)
        notes += _left_out(series, len(columns[request.name]), spans, bool(since or until))
        notes += _quality_notes(series, request.take.trust)
        filled[request.name] = runs_of(series.is_filled).tolist()
    _stop_at_questions(notes)
    table.attrs = {"step_minutes": step_s // 60, "filled": filled}
    table.insert(0, "time", iso_texts(steady + utc_offsets, utc_offsets))
    return table.reset_index(drop=True), notes


def _request(
    name: str, given: Take | str, sheets: list[Sheet], context: ImportContext
) -> SeriesRequest:
    take = Take(column=given) if isinstance(given, str) else given
    files = [as_day_rows(each, take.column) for each in files_of(take, sheets)]
    signed = _signed_names(take.column, files)
    is_register = any(
        set(each.matches(column)) & set(each.registers) for each in files for _, column in signed
    )
    if take.cumulative is None and is_register:
        take = take.model_copy(update={"cumulative": True})
    terms = [
        Term(sign, _columns(name, take.model_copy(update={"column": column}), files, context))
        for sign, column in signed
    ]
    return SeriesRequest(name, take, terms)


def _signed_names(text: str, sheets: list[Sheet]) -> SignedNames:
    """Names may hold + and -, so the parse with the fewest columns counts.

    Text that is no such sum is one term, whose absence the caller reports.
    """

    def is_column(name: str) -> bool:
        return any(sheet.matches(name) for sheet in sheets)

    if is_column(text):
        return ((1, text),)
    signed = text.strip() if text.lstrip()[:1] in ("+", "-") else f"+{text}"
    signs = [found.start() for found in re.finditer("[-+]", signed)]

    @cache
    def parses(start: int) -> list[SignedNames]:
        """The shortest two from the sign at `start` on."""
        if start == len(signed):
            return [()]
        sign, found = -1 if signed[start] == "-" else 1, []
        for end in [*(place for place in signs if place > start), len(signed)]:
            if (name := signed[start + 1 : end].strip()) and is_column(name):
                found += [((sign, name), *rest) for rest in parses(end)]
        return sorted(found, key=len)[:2]

    best = parses(0) if len(signs) <= 200 else []
    if len(best) == 2 and len(best[0]) == len(best[1]):
        one, other = ([name for _, name in terms] for terms in best)
        raise InputError(f"{text!r} may mean the columns {one} or {other}; rename one in the file")
    if best:
        return best[0]
    parts = [part.strip() for part in re.split(r"\+| - ", text)]
    unknown = [part for part in parts if part and not is_column(part)]
    return ((1, unknown[0] if 0 < len(unknown) < len(parts) - parts.count("") else text),)


def _columns(name: str, take: Take, sheets: list[Sheet], context: ImportContext) -> list[Column]:
    """The column in each file that has it, in order of time."""
    if take.cumulative:  # a reading is made at its stamp, and the one at `until` ends the last step
        take = take.model_copy(update={"stamps": "start"})
        since_s, until_s = context.window
        context = context._replace(window=(since_s, until_s + 1))
    zone = context.site_zone
    columns, outside = [], []
    for sheet in rows_of(take, sheets):
        own = take
        if sheet.cells_per_day:  # the labels of its cells have already become starts
            sheet = place_day_cells(sheet, take.column, take.date_order, zone, take.timezone)
            own = take.replace(stamps="start")
        try:
            timeline, column = timeline_of(sheet, own, context, name)
        except OutsideWindowError as error:
            outside.append(error)
            continue
        if timeline.step_s >= DAY_S or len(sheet.frame) == 1:
            warn_of_numbered_columns(sheet, column, name)
        if zone:
            timeline = replace(timeline, wall=wall_clock(timeline.steady, find_zone(zone)))
        columns.append(read_column(timeline, column, take, name))
    if not columns:
        raise outside[0]
    return sorted(columns, key=lambda column: column.timeline.steady[0])


def _finest_step_minutes(requests: list[SeriesRequest]) -> int:
    terms = [term for request in requests for term in request.terms]
    return math.gcd(*(column.timeline.step_minutes() for term in terms for column in term.columns))


def _file_offsets(columns: list[Column]) -> pd.Series:
    """The wall clock's lead on UTC in these files, by the start of each row."""
    timelines = [column.timeline for column in columns]
    offsets = pd.concat([pd.Series(each.wall - each.steady, each.steady) for each in timelines])
    return offsets[~offsets.index.duplicated()].sort_index()


def _stop_at_questions(notes: list[str]) -> None:
    if questions := [note for note in notes if isinstance(note, Question)]:
        raise InputError("\n".join(questions))


def _span(request: SeriesRequest) -> str:
    first = as_times(request.columns[0].timeline.wall)[0]
    last = as_times(request.columns[-1].timeline.wall)[-1]
    return f"{request.name} runs from {first} to {last}"


def _checked_series(
    request: SeriesRequest, values: pd.Series, offsets: Seconds, step_s: int
) -> CheckedSeries:
    """`values` has its steps' starts as its index."""
    name, take, terms = request
    first = request.columns[0]
    steady = values.index.to_numpy(np.int64)
    is_filled = np.zeros(len(steady), bool)
    if take.fill:
        for term in terms:
            is_filled |= _seconds_known(term.columns, steady, step_s) < step_s
    is_as_written = len(terms) == 1 and not take.cumulative
    return CheckedSeries(
        name,
        role_of(name, first.name, first.becomes or ""),
        values.to_numpy(float),
        steady,
        steady + offsets,
        step_s,
        is_filled,
        currency=f"{first.unit.name if first.unit else ''} {first.name} {name}",
        has_unit=first.unit is not None,
        has_own_zone=first.timeline.has_own_zone,
        may_rise=take.cumulative is not None,
        scale=take.scale * first.fraction,
        written=partial(_oddest_cell, request.columns, step_s) if is_as_written else None,
    )


def _seconds_known(columns: list[Column], steady: Seconds, step_s: int) -> NDArray[np.float64]:
    """For how much of each step the files have values."""
    seconds = np.zeros(len(steady))
    for column in columns:
        starts, own_s = column.timeline.steady[~np.isnan(column.values)], column.timeline.step_s
        for sign, edges in ((1, steady + step_s), (-1, steady)):
            last = (np.searchsorted(starts, edges, "right") - 1).clip(min=0)
            seconds += sign * (last * own_s + (edges - starts[last]).clip(0, own_s))
    return seconds


def _oddest_cell(columns: list[Column], step_s: int, start_s: int) -> float | None:
    """The number in this step that lies farthest out, in the file's own unit."""
    for column in columns:
        steady, unit = column.timeline.steady, column.unit
        is_within = (start_s - column.timeline.step_s < steady) & (steady < start_s + step_s)
        if len(cells := column.values[is_within & ~np.isnan(column.values)]):
            oddest = cells[np.abs(cells - np.nanmedian(column.values)).argmax()]
            return float(oddest / unit.scale - unit.offset if unit else oddest) / column.fraction
    return None


def _left_out(series: CheckedSeries, steps: int, spans: str, is_chosen: bool) -> list[str]:
    """Prices and weather are often downloaded for longer, but a load's span is the one meant."""
    if not (lost := steps - len(series.values)):
        return []
    note = f"{series.name}: left out {lost:,} steps that another series lacks ({spans})"
    if series.role != "load" or is_chosen or lost <= max(steps / 2, DAY_S / series.step_s):
        return [note]
    remedy = f"add the files that are missing, or pass --since {series.when(0)} to keep this part"
    return [Question(f"{series.name}: the other series lack most of it ({spans}); {remedy}")]


def _quality_notes(series: CheckedSeries, is_trusted: bool) -> list[str]:
    override = f"If it is right, pass --trust {shell_quote(series.name)}"
    return [
        Question(f"{finding.rstrip('.')}. {override}")
        if isinstance(finding, Question) and not is_trusted
        else f"Warning: {finding}"
        for finding in check_quality(series)
    ]
