"""One column from several files. Where they overlap, they must agree."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from memg_env.importer.take import Take
from memg_env.importer.time.clock import Seconds, as_times
from memg_env.importer.values.column import Column
from memg_env.importer.values.resample import Regular, regular_rates
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_ROWS, InputError, check_limit
from memg_env.utils.text import shell_quote

# Relative. Files may round in different units, but a reading is far larger than its changes.
RATES_AGREE, READINGS_AGREE = 1e-6, 1e-9


def joined_rates(columns: list[Column], take: Take) -> Regular:
    """On the longest step that fits all the files. They come in order of time."""
    parts = [regular_rates(column, take) for column in columns]
    if len(parts) == 1:
        return parts[0]
    start_s = min(part.start_s for part in parts)
    step_s = math.gcd(*(s for part in parts for s in (part.step_s, part.start_s - start_s)))
    steps = (
        max(part.start_s + part.step_s * len(part.values) for part in parts) - start_s
    ) // step_s
    check_limit(f"{columns[0].name}: intervals from the first file to the last", steps, MAX_ROWS)
    times, pieces = start_s + step_s * np.arange(steps), []
    for part in parts:
        values = part.values.repeat(part.step_s // step_s)
        pieces.append(((part.start_s - start_s) // step_s + np.arange(len(values)), values))
    return Regular(start_s, step_s, _merged(columns, times, pieces, RATES_AGREE))


def joined_readings(columns: list[Column]) -> Column:
    """Its sheet is the first file's, and serves only for notes."""
    if len(columns) == 1:
        return columns[0]
    times, firsts = np.unique(
        np.concatenate([each.timeline.steady for each in columns]), return_index=True
    )
    wall = np.concatenate([each.timeline.wall for each in columns])[firsts]
    pieces = [(np.searchsorted(times, each.timeline.steady), each.values) for each in columns]
    timeline = replace(columns[0].timeline, steady=times, wall=wall)
    values = _merged(columns, times, pieces, READINGS_AGREE)
    return replace(columns[0], timeline=timeline, values=values)


def _merged(
    columns: list[Column], times: Seconds, pieces: list[tuple[Seconds, Floats]], tolerance: float
) -> Floats:
    """Each piece is a file's places among the times, and its values. One fills another's gaps."""
    merged, owners, shared = np.full(len(times), np.nan), np.zeros(len(times), int), 0
    for owner, (all_places, all_values) in enumerate(pieces):
        places, values = all_places[~np.isnan(all_values)], all_values[~np.isnan(all_values)]
        is_shared = ~np.isnan(merged[places])
        if (differs := is_shared & ~np.isclose(merged[places], values, tolerance, 0)).any():
            place, column = places[differs.argmax()], columns[owner]
            row = int(np.searchsorted(column.timeline.steady, times[place], "right")) - 1
            other = columns[owners[place]].timeline.sheet.source
            file_names = [Path(each.timeline.sheet.source).name for each in columns]
            file = Path(other).name if file_names.count(Path(other).name) == 1 else other
            raise InputError(
                f"{column.timeline.sheet.locate(row)}: several files have {column.name!r}, "
                f"and at {as_times(column.timeline.wall)[row]} this one has "
                f"{values[differs.argmax()]:.10g} where {other} has {merged[place]:.10g}; remove "
                "the overlap from one, or choose a file with --take "
                + shell_quote(f"{column.series}={file}:{columns[owners[place]].name}")
            )
        merged[places], owners[places] = values, owner
        shared += int(is_shared.sum())
    overlap = f"; {shared:,} values overlap, and agree" if shared else ""
    columns[0].timeline.sheet.note(
        f"{columns[0].name!r} goes on in {len(columns) - 1} more file(s){overlap}"
    )
    return merged
