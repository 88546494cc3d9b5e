"""From a series' columns to its values on regular steps: joined, filled and resampled."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import DAY_S, Seconds, as_times
from memg_env.data.gaps import runs_of
from memg_env.importer.sheet import Sheet, flag_for
from memg_env.importer.take import Take
from memg_env.importer.values.column import Column
from memg_env.importer.values.registers import refuse_register, running_total
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import MAX_ROWS, InputError, check_limit
from memg_env.utils.text import shell_quote

# Relative. Files may round in different units, but a reading is far larger than its changes.
RATES_AGREE, READINGS_AGREE = 1e-6, 1e-9

WARN_FROM_SHARE = 0.05
FEW_VALUES = 12  # so many may be filled in any series
NIGHT_HOURS = (4, 24)


class Term(NamedTuple):
    """One part of a sum of columns."""

    sign: int
    columns: list[Column]  # one from each file, in order of time


class RegularRates(NamedTuple):
    """A rate for every interval from the first to the last; NaN in gaps."""

    start_s: int
    step_s: int
    values: Floats


def summed(terms: list[Term], take: Take, step_s: int, offset_s: int) -> pd.Series:
    """The values by the start of their step. `offset_s` is the wall clock's lead on UTC."""
    _check_alike([column for _, columns in terms for column in columns])
    read = _consumption if take.cumulative else _rates
    parts = [sign * read(columns, take, step_s, offset_s) for sign, columns in terms]
    table = pd.concat(parts, axis=1, join="inner")
    if left_out := max(map(len, parts)) - len(table):
        terms[0].columns[0].timeline.sheet.note(f"left out {left_out:,} steps that a term lacks")
    return table.sum(axis=1)


def _check_alike(columns: list[Column]) -> None:
    stated = [(column, column.unit.name) for column in columns if column.unit]
    if not stated:
        return
    first, unit = stated[0]
    known = f"{first.name!r} of {first.timeline.sheet.source} is in {unit}"
    for column in columns:
        sheet = column.timeline.sheet
        if column.unit is None:
            sheet.ask(
                f"{column.name!r} names no unit, though {known}; add its unit to its header, "
                f"or give that of both: {flag_for(column.series, '--unit', unit)}"
            )
        elif column.becomes != first.becomes:
            raise InputError(
                f"{sheet.source}: {column.name!r} is in {column.unit.name}, but {known}; "
                "they cannot be one series"
            )


def _consumption(columns: list[Column], take: Take, step_s: int, offset_s: int) -> pd.Series:
    """What was used between two readings is spread evenly, so gaps lose no energy."""
    column = _joined_readings(columns)
    sheet, (times, total) = column.timeline.sheet, running_total(column)
    spans, used = np.diff(times), np.abs(np.diff(total))
    is_gap = (spans > 1.5 * max(step_s, np.median(spans))) & (used > 0)
    if is_gap.any():
        share = used[is_gap].sum() / used.sum()
        if len(spans) > 12 or spans[is_gap].sum() > 12 * step_s:
            _check_invented(column, share, "spreading use over its gaps", "profile", take)
        sheet.note(f"what {column.name!r} counts in {is_gap.sum():,} gap(s) is spread evenly")
    assumed = "" if column.unit else ", taken to be in kWh (see --unit)"
    sheet.note(f"{column.name!r} becomes the consumption between its readings{assumed}")
    check_limit(f"{sheet.source}: steps", (times[-1] - times[0]) // step_s, MAX_ROWS)
    edges = np.arange(times[0] + -(times[0] + offset_s) % step_s, times[-1] + 1, step_s)
    if len(edges) and (edges[0] > times[0] or edges[-1] < times[-1]):
        sheet.note("a part of a step at its start or end is left out")
    return pd.Series(np.diff(np.interp(edges, times, total)) * 3600 / step_s, edges[:-1])


def _joined_readings(columns: list[Column]) -> Column:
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


def _check_invented(column: Column, share: float, cause: str, what: str, take: Take) -> None:
    sheet = column.timeline.sheet
    if share > take.max_fill:
        raise InputError(
            f"{sheet.source}: {cause} would invent {share:.0%} of the {what} of {column.name!r}; "
            f"pass --max-fill {math.ceil(100 * share) / 100:g} if that is meant, "
            "or choose a part with --since or --until"
        )
    if share > WARN_FROM_SHARE and "max_fill" not in take.fields:
        sheet.warn(f"{cause} invents {share:.0%} of the {what} of {column.name!r}")


def _rates(columns: list[Column], take: Take, step_s: int, offset_s: int) -> pd.Series:
    if take.cumulative is None:
        for column in columns:
            if column.unit or not column.timeline.is_irregular:  # else its unit is asked for first
                refuse_register(column)
    regular = _joined_rates(columns, take)
    regular = regular._replace(values=_filled(regular, columns, take))
    _ask_for_unit(columns)
    return _resample(columns[0].timeline.sheet, regular, step_s, offset_s)


def _joined_rates(columns: list[Column], take: Take) -> RegularRates:
    """On the longest step that fits all the files. They come in order of time."""
    parts = [_regular_rates(column, take) for column in columns]
    if len(parts) == 1:
        return parts[0]
    start_s = min(part.start_s for part in parts)
    step_s = math.gcd(*(s for part in parts for s in (part.step_s, part.start_s - start_s)))
    end_s = max(part.start_s + part.step_s * len(part.values) for part in parts)
    steps = (end_s - start_s) // step_s
    check_limit(f"{columns[0].name}: intervals from the first file to the last", steps, MAX_ROWS)
    times, pieces = start_s + step_s * np.arange(steps), []
    for part in parts:
        values = part.values.repeat(part.step_s // step_s)
        pieces.append(((part.start_s - start_s) // step_s + np.arange(len(values)), values))
    return RegularRates(start_s, step_s, _merged(columns, times, pieces, RATES_AGREE))


def _regular_rates(column: Column, take: Take) -> RegularRates:
    timeline = column.timeline
    if timeline.is_irregular and not column.is_amount.any():
        return _held(column, take)
    sheet, step_s = timeline.sheet, timeline.step_s
    intervals = (timeline.steady[-1] - timeline.steady[0]) // step_s
    check_limit(f"{sheet.source}: intervals from the first time to the last", intervals, MAX_ROWS)
    edges = timeline.edges()
    position, lengths_s = np.searchsorted(edges, timeline.steady), np.diff(edges)
    if (is_off := edges[position] != timeline.steady).any():
        row = int(is_off.argmax())
        raise InputError(
            f"{sheet.locate(row)}: {as_times(timeline.wall)[row]} is off the file's steps of "
            f"{step_s / 60:g} minutes; correct it, or choose a part with --since or --until"
        )
    rates = np.full(len(lengths_s), np.nan)
    rates[position] = column.values / np.where(column.is_amount, lengths_s[position] / 3600, 1)
    piece_s = int(np.gcd.reduce(lengths_s))  # less than a step where a clock change alters one
    check_limit(f"{sheet.source}: pieces to resample", lengths_s.sum() / piece_s, 10 * MAX_ROWS)
    return RegularRates(int(edges[0]), piece_s, rates.repeat(lengths_s // piece_s))


def _held(column: Column, take: Take) -> RegularRates:
    """Zero-order hold: each value lasts until the next row. Gives the mean of each minute."""
    timeline, sheet = column.timeline, column.timeline.sheet
    times, spans_s = timeline.steady, np.diff(timeline.steady)
    check_limit(f"{sheet.source}: minutes from first to last", spans_s.sum() // 60, 10 * MAX_ROWS)
    sheet.note(f"{column.name!r} comes at irregular times, so each value holds until the next")
    if spans_s.max() > DAY_S and take.fill != "previous":
        sheet.ask(
            f"it has no row for {spans_s.max() / 3600:,.0f} hours after "
            f"{as_times(timeline.wall)[int(spans_s.argmax())]}; pass --fill previous if the value "
            "held so long, or choose a part with --since or --until"
        )
    first_minute_s = int(times[0] + -times[0] % 60)
    edges = np.arange(first_minute_s, times[-1] + 1, 60)

    def means(values: Floats) -> Floats:
        return np.diff(np.interp(edges, times, np.append(0, np.cumsum(values[:-1] * spans_s)))) / 60

    is_gap = means(np.isnan(column.values).astype(float)) > 0
    values = np.where(is_gap, np.nan, means(np.nan_to_num(column.values)))
    return RegularRates(first_minute_s, 60, values)


def _filled(regular: RegularRates, columns: list[Column], take: Take) -> Floats:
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
        _check_invented(column, is_invented.mean(), f"--fill {take.fill}", "values", take)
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


def _first_gap(regular: RegularRates, columns: list[Column]) -> str:
    gap_s = regular.start_s + regular.step_s * int(np.isnan(regular.values).argmax())
    column = next((each for each in columns if each.timeline.steady[-1] >= gap_s), columns[-1])
    timeline = column.timeline
    row = min(int(np.searchsorted(timeline.steady, gap_s)), len(timeline.steady) - 1)
    what = "has no value at" if np.isnan(column.values[row]) else "has a gap before"
    code = column.coded[row]
    aside = f" ({code:.10g} is read as none; --missing none keeps it)" if np.isfinite(code) else ""
    when = as_times(timeline.wall)[row]
    return f"{timeline.sheet.locate(row)}: {column.name!r} {what} {when}{aside}"


def _trimming(columns: list[Column]) -> str:
    """The flags that leave out the rows without a value at either end."""
    wall = np.concatenate([column.timeline.wall for column in columns])
    known = wall[~np.isnan(np.concatenate([column.values for column in columns]))]
    later = wall[wall > known.max()]
    flags = []
    if wall.min() < known.min():
        flags.append(f"--since {as_times(known).min():%Y-%m-%dT%H:%M}")
    if len(later):
        flags.append(f"--until {as_times(later).min():%Y-%m-%dT%H:%M}")
    return f"pass {' '.join(flags)} to leave out its blank end, or " if flags else ""


def _is_night(is_gap: NDArray[np.bool_], step_s: int) -> NDArray[np.bool_]:
    lengths = np.diff(runs_of(is_gap)).ravel()
    hours, is_night = lengths * step_s / 3600, is_gap.copy()
    is_night[is_gap] = ((NIGHT_HOURS[0] <= hours) & (hours < NIGHT_HOURS[1])).repeat(lengths)
    return is_night


def _ask_for_unit(columns: list[Column]) -> None:
    """Only where it matters: in hourly rows, kW and kWh are the same numbers."""
    bare = [each for each in columns if not each.unit and each.timeline.step_s != 3600]
    if not any(np.nansum(np.abs(each.values)) for each in bare):
        return
    column, timeline = bare[0], bare[0].timeline
    kwh, kw, watts, none = (
        flag_for(column.series, "--unit", unit) for unit in ("kWh", "kW", "W", "none")
    )
    if column.quantity not in (None, "power"):
        return
    if timeline.is_irregular:
        timeline.sheet.ask(f"{column.name!r} names no unit; pass {watts}, {kw}, {kwh} or {none}")
    else:
        as_amounts = sum(np.nansum(each.values) for each in bare)
        as_rates = sum(np.nansum(each.values) * each.timeline.step_s / 3600 for each in bare)
        timeline.sheet.ask(
            f"{column.name!r} names no unit. As kW, it totals {_kwh(as_rates)}; as kWh in each "
            f"{timeline.step_s / 60:g} minutes, {_kwh(as_amounts)}. Pass {kwh} or {kw}; "
            f"if it is neither, its own unit or {none}"
        )


def _kwh(total: float) -> str:
    return f"{total:,.3f}".rstrip("0").rstrip(".") + " kWh"


def _resample(sheet: Sheet, regular: RegularRates, step_s: int, offset_s: int) -> pd.Series:
    """Means over steps that start on the wall clock's hour, which conserves energy."""
    start_s, own_step_s, values = regular
    lead_s = -(start_s + offset_s) % step_s
    piece_s = math.gcd(own_step_s, step_s, lead_s)
    check_limit(
        f"{sheet.source}: pieces to resample", len(values) * own_step_s / piece_s, 10 * MAX_ROWS
    )
    pieces = values.repeat(own_step_s // piece_s)[lead_s // piece_s :]
    steps, rest = divmod(len(pieces), step_s // piece_s)
    if own_step_s != step_s:
        sheet.note(f"its {own_step_s / 60:g}-minute values are resampled to {step_s // 60} minutes")
    if lead_s or rest:
        sheet.note("a part of a step at its start or end is left out")
    means = pieces[: len(pieces) - rest].reshape(steps, step_s // piece_s).mean(axis=1)
    return pd.Series(means, start_s + lead_s + step_s * np.arange(steps))
