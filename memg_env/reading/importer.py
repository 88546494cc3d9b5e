"""Users' files as one regular series."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from memg_env.reading.judge.imported import filled_rows, subject_of
from memg_env.reading.judge.verdict import doubts_about
from memg_env.reading.table.daily_doubt import as_asked, doubt_daily
from memg_env.reading.table.read import read_sheet
from memg_env.reading.table.sheet import Sheet, frame_sheet
from memg_env.reading.take import (
    OutsideWindowError,
    Take,
    files_of,
    read_moment,
    rows_of,
    timeline_of,
)
from memg_env.reading.time.clock import DAY_S, as_times, find_zone, iso_texts, wall_clock
from memg_env.reading.time.day_cells import place_day_cells
from memg_env.reading.values.column import Column, read_column
from memg_env.reading.values.series import summed
from memg_env.reading.values.sums import terms_of
from memg_env.utils.errors import InputError

Source = str | os.PathLike[str] | pd.DataFrame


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
    """Turn meter, price and weather files into one table that a plant can take as its series.

    Returns the table and a list of notes. The table has a `time` column of interval starts with
    their UTC offsets, powers in kW and prices per kWh, on the steps that all series share. Its
    `attrs["filled"]` has each series' runs of filled rows. The notes say what was assumed, and one
    that starts with "Warning: " says what looks wrong. Where a file leaves something open, an
    `InputError` names the option that settles it.

    ## Arguments
    - `sources`: a path or a DataFrame, or a list of them. Files that have the same column are
      joined in time.
    - `takes`: the series to make, by their new names. Each is a `Take`, or just the name of a
      column.
    - `timezone`: the zone of the result, and of files that state none, such as "Europe/Berlin".
      With None, each file or take must state its zone, and the result has the first series'
      offsets.
    - `step_minutes`: the step of the result; any divisor of 60. Resampling conserves energy.
    - `since`: the first time to keep, on the result's wall clock, as "2024-06-18" or
      "2024-06-18T13:00". None keeps all from the start.
    - `until`: the first time to leave out, likewise. None keeps all to the end.
    - `sheet`: the name of a workbook's sheet. None takes the only one that holds a long table.
    - `encoding`: a text file's code page, such as "cp1250". None detects it.
    - `year`: the first row's year, for a typical year or dates that have none. None is 2021.
    """
    if step_minutes < 1 or 60 % step_minutes:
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
    columns, origins, offsets, spans = {}, {}, [], []
    for name, given in takes.items():
        take = Take(column=given) if isinstance(given, str) else given
        files = [as_asked(each, take.column) for each in files_of(take, sheets)]
        terms = [
            (sign, _columns(name, take.replace(column=column), files, timezone, year, window))
            for sign, column in terms_of(take.column, files)
        ]
        timelines = [column.timeline for column in terms[0][1]]
        offset = pd.concat([pd.Series(t.wall - t.steady, t.steady) for t in timelines])
        offsets.append(offset[~offset.index.duplicated()].sort_index())
        columns[name] = take.scale * summed(terms, take, 60 * step_minutes, int(offsets[0].iloc[0]))
        origins[name] = take, terms
        first, last = as_times(np.array([timelines[0].wall[0], timelines[-1].wall[-1]]))
        spans.append(f"{name} runs from {first} to {last}")
    table = pd.concat(columns, axis=1, join="inner")
    if table.empty:
        raise InputError(f"the series have no whole step in common: {'; '.join(spans)}")
    notes = [note for each in sheets for note in each.notes]
    for name, values in columns.items():
        if left_out := len(values) - len(table):
            notes.append(f"{name}: left out {left_out:,} steps that another series lacks")
    steady = table.index.to_numpy(np.int64)
    if zone is None:
        utc_offsets = offsets[0].reindex(steady, method="ffill").to_numpy(np.int64)
    else:
        utc_offsets = wall_clock(steady, zone) - steady
    subjects = [subject_of(table[n], utc_offsets, 60 * step_minutes, *origins[n]) for n in takes]
    notes += [f"Warning: {doubt}" for subject in subjects for doubt in doubts_about(subject)]
    table.attrs["filled"] = {subject.name: filled_rows(subject) for subject in subjects}
    table.insert(0, "time", iso_texts(steady + utc_offsets, utc_offsets))
    return table.reset_index(drop=True), notes


def _columns(
    name: str,
    take: Take,
    sheets: list[Sheet],
    timezone: str | None,
    year: int | None,
    window: tuple[int, int],
) -> list[Column]:
    """The column in each file that has it, in order of time."""
    if take.cumulative:  # a reading is made at its stamp, and the one at `until` ends the last step
        take, window = take.replace(stamps="start"), (window[0], window[1] + 1)
    columns, outside = [], []
    for sheet in rows_of(take, sheets):
        own = take
        if sheet.cells_per_day:  # the labels of its cells have already become starts
            sheet = place_day_cells(sheet, take.column, take.date_order, timezone, take.timezone)
            own = take.replace(stamps="start")
        try:
            timeline, column = timeline_of(sheet, own, timezone, year, window, name)
        except OutsideWindowError as error:
            outside.append(error)
            continue
        if timeline.step_s >= DAY_S or len(sheet.frame) == 1:
            doubt_daily(sheet, column, name)
        if timezone:
            timeline = replace(timeline, wall=wall_clock(timeline.steady, find_zone(timezone)))
        columns.append(read_column(timeline, column, take, name))
    if not columns:
        raise outside[0]
    return sorted(columns, key=lambda column: column.timeline.steady[0])
