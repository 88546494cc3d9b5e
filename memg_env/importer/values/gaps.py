"""Filling gaps, as long as most of the series is still measured."""

import math

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.importer.take import Take
from memg_env.importer.time.clock import as_times
from memg_env.importer.values.column import Column
from memg_env.importer.values.resample import Regular
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

WARN_FROM_SHARE = 0.05
FEW_VALUES = 12  # so many may be filled in any series
NIGHT_HOURS = (4, 24)


def filled(regular: Regular, columns: list[Column], take: Take) -> Floats:
    values, is_gap = pd.Series(regular.values), np.isnan(regular.values)
    if not is_gap.any():
        return regular.values
    if take.fill is None:
        raise InputError(
            f"{_first_gap(regular, columns)}, and lacks {is_gap.sum():,} values in all; "
            f"{_trimming(columns)}pass --fill zero, previous or linear, or check --timezone"
        )
    column, is_invented, blanks = columns[0], is_gap.copy(), 0
    if take.fill == "zero":  # loggers omit the night, and meters leave a blank for no use
        is_invented &= ~_is_night(is_gap, regular.step_s)
        blanks = int(is_invented.sum())
        for each in columns:
            blank_starts_s = each.timeline.steady[each.is_blank]
            places = (blank_starts_s - regular.start_s) // regular.step_s
            is_invented[places.clip(0, len(values) - 1)] = False
        blanks -= int(is_invented.sum())
    if is_invented.sum() > FEW_VALUES:
        check_invented(column, is_invented.mean(), f"--fill {take.fill}", "values", take)
    if blanks > max(FEW_VALUES, take.max_fill * len(values)):
        column.timeline.sheet.warn(
            f"{blanks / len(values):.0%} of {column.name!r} is blank, and is taken to be zero"
        )
    column.timeline.sheet.note(
        f"filled {is_gap.sum():,} of {len(values):,} values of {column.name!r} ({take.fill})"
    )
    ways = {
        "zero": lambda: values.fillna(0),
        "previous": values.ffill,
        "linear": values.interpolate,
    }
    return np.array(ways[take.fill]().bfill(), float)


def check_invented(column: Column, share: float, cause: str, what: str, take: Take) -> None:
    sheet = column.timeline.sheet
    if share > take.max_fill:
        raise InputError(
            f"{sheet.source}: {cause} would invent {share:.0%} of the {what} of {column.name!r}; "
            f"pass --max-fill {math.ceil(100 * share) / 100:g} if that is meant, "
            "or choose a part with --since or --until"
        )
    if share > WARN_FROM_SHARE and "max_fill" not in take.fields:
        sheet.warn(f"{cause} invents {share:.0%} of the {what} of {column.name!r}")


def _is_night(is_gap: NDArray[np.bool_], step_s: int) -> NDArray[np.bool_]:
    lengths = np.diff(np.flatnonzero(np.diff(is_gap, prepend=False, append=False)))[::2]
    hours, is_night = lengths * step_s / 3600, is_gap.copy()
    is_night[is_gap] = ((NIGHT_HOURS[0] <= hours) & (hours < NIGHT_HOURS[1])).repeat(lengths)
    return is_night


def _trimming(columns: list[Column]) -> str:
    """The flags that leave out the rows without a value at either end."""
    wall = np.concatenate([column.timeline.wall for column in columns])
    known = wall[~np.isnan(np.concatenate([column.values for column in columns]))]
    later = wall[wall > known.max()]
    ends = {"--since": known if wall.min() < known.min() else known[:0], "--until": later}
    flags = [f"{flag} {as_times(s).min():%Y-%m-%dT%H:%M}" for flag, s in ends.items() if len(s)]
    return f"pass {' '.join(flags)} to leave out its blank end, or " if flags else ""


def _first_gap(regular: Regular, columns: list[Column]) -> str:
    gap_s = regular.start_s + regular.step_s * int(np.isnan(regular.values).argmax())
    column = next((each for each in columns if each.timeline.steady[-1] >= gap_s), columns[-1])
    timeline = column.timeline
    row = min(int(np.searchsorted(timeline.steady, gap_s)), len(timeline.steady) - 1)
    what = "has no value at" if np.isnan(column.values[row]) else "has a gap before"
    code = column.coded[row]
    aside = f" ({code:.10g} is read as none; --missing none keeps it)" if np.isfinite(code) else ""
    when = as_times(timeline.wall)[row]
    return f"{timeline.sheet.locate(row)}: {column.name!r} {what} {when}{aside}"
