"""What the time stamps of a table say, as they are written."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from memg_env.data.clock import (
    DAY_S,
    HOUR_S,
    Seconds,
    as_seconds,
    as_times,
    as_written,
    clock_text,
    modal_step_s,
)
from memg_env.data.units import as_words, folded
from memg_env.importer.sheet import Sheet, read_numbers, sample, share
from memg_env.importer.time.columns import (
    SAYS_END,
    DaySlots,
    holds_hhmm,
    part_columns,
    read_slots,
    slot_numbers,
    time_columns,
)
from memg_env.importer.time.spellings import (
    STAMP,
    YEARLESS,
    DateOrder,
    clock_seconds,
    date_order,
    day_seconds,
    refuse_leap_day,
    respelled,
    with_years,
    years_of,
)
from memg_env.importer.time.zones import offset_seconds
from memg_env.utils.errors import InputError

GAS_DAY = re.compile(r"gas.?(day|date|tag|dag)|gazi[eè]re|(giorno|d[ií]a)( de)? gas", re.I)

Side = Literal["start", "end"]

SERIAL_OR_UNIX = re.compile(r"\d{5}([.,]\d+)?|\d{10}|\d{13}")

STEPS_S = np.array([5, 10, 15, 20, 30, 60, *(60 * m for m in (2, 3, 5, 6, 10, 15, 20, 30, 60))])
JITTER_TOLERANCE = 0.2  # of a step


@dataclass(frozen=True)
class Stamps:
    written: Seconds  # since 1970, on the clock that the file uses
    offsets: Seconds | None = None  # from UTC, where the file gives them
    zone: str | None = None  # where the file names one
    side: Side | None = None  # of the interval, where the file shows it
    is_standard_time: bool = False
    columns: tuple[str, ...] = ()  # that they are from
    lacks_year: bool = False
    days: Seconds | None = None  # each row's date, where a number gives its time of day

    @property
    def has_zone(self) -> bool:
        return self.zone is not None or self.offsets is not None

    def rows(self, chosen: Any) -> "Stamps":
        offsets = None if self.offsets is None else self.offsets[chosen]
        days = None if self.days is None else self.days[chosen]
        return replace(self, written=self.written[chosen], offsets=offsets, days=days)


def read_stamps(
    sheet: Sheet,
    columns: tuple[str, ...] = (),
    order: DateOrder | None = None,
    year: int | None = None,
) -> Stamps | None:
    """None if the sheet has no dates."""
    names = [sheet.find(column) for column in columns] or time_columns(sheet)
    if not names:
        return _from_parts(sheet, year)
    header = as_words(" ".join(names))
    named = re.search(r"\b(utc|gmt)\b(?! ?[-+/−＋－])|\bcet/cest\b", header)  # noqa: RUF001
    zone = None if named is None else "UTC" if named[1] else "Europe/Brussels"
    if [name.casefold() for name in names] != ["time"]:
        sheet.note(f"times are from {' and '.join(map(repr, names))}")
    says_end = bool(SAYS_END.search(header))
    if len(names) > 2:
        days = _from_columns(sheet, names[:1], order, year, zone, says_end)
        stamps = _at_hour_and_minute(sheet, days, names[1], names[2])
    elif len(names) > 1 and (numbers := _slot_numbers(sheet.frame[names[1]])) is not None:
        days = _from_columns(sheet, names[:1], order, year, zone, says_end)
        stamps = _in_slots(days, read_slots(sheet, names[1], numbers))
    else:
        stamps = _from_columns(sheet, names, order, year, zone, says_end)
    return replace(stamps, columns=tuple(names))


def _from_parts(sheet: Sheet, year: int | None) -> Stamps | None:
    if not (columns := part_columns(sheet)):
        return None
    parts = pd.DataFrame({part: read_numbers(sheet, name) for part, name in columns.items()})
    if is_typical := "year" not in parts:
        parts["year"] = years = years_of(sheet, parts["month"].to_numpy(), year)
        refuse_leap_day(sheet, ((parts["month"] == 2) & (parts["day"] == 29)).to_numpy(), years)
    days = pd.to_datetime(parts[["year", "month", "day"]].where(parts.abs() < 1e4), errors="coerce")
    minutes = 60 * parts["hour"] + parts.get("minute", 0)
    is_numbered = "minute" not in parts and not is_typical and minutes.min() == 60 < minutes.max()
    if (wrong := days.isna() | ~minutes.between(0, 1440 + 60 * is_numbered)).any():
        raise InputError(f"{sheet.locate(int(wrong.argmax()))}: there is no such date and hour")
    midnights, is_end = as_seconds(days), bool((minutes == 1440).any())
    return Stamps(
        midnights + 60 * minutes.to_numpy(np.int64),
        side="end" if is_end else "start",
        is_standard_time=is_typical,
        columns=tuple(columns.values()),
        days=midnights if is_numbered and is_end else None,
    )


def _from_columns(
    sheet: Sheet,
    names: list[str],
    order: DateOrder | None,
    year: int | None,
    zone: str | None,
    says_end: bool,
) -> Stamps:
    cells = sheet.frame[names[0]]
    if cells.dtype.kind == "M" and len(names) == 1 and not cells.isna().any():
        return Stamps(*as_written(cells), zone, "end" if says_end else None)
    if share(respelled(sample(cells)), SERIAL_OR_UNIX) > 0.5:
        counted = _from_counts(sheet, names[0], zone, says_end)
        if len(names) == 1 or (counted.written % DAY_S).any():
            return counted
        cells = pd.Series(as_times(counted.written).strftime("%Y-%m-%d"))
    texts = [folded(cell) for cell in cells]
    if len(names) > 1:
        texts = [
            f"{day.removesuffix(' 00:00:00')} {clock}"
            for day, clock in zip(texts, _clocks(sheet.frame[names[1]]), strict=True)
        ]
    if lacks_year := share(texts, YEARLESS) > 0.5:
        texts = with_years(sheet, texts, order, year)
    stamps = _from_texts(sheet, respelled(texts), order, zone, says_end)
    return replace(stamps, lacks_year=lacks_year)


def _from_counts(sheet: Sheet, column: str, zone: str | None, says_end: bool) -> Stamps:
    counts = read_numbers(sheet, column)
    middle = float(np.nanmedian(counts))
    is_serial = middle < 1e6
    seconds = (counts - 25569) * DAY_S if is_serial else counts / (1000 if middle > 1e11 else 1)
    if not (is_sane := np.abs(seconds) < 7e9).all():
        raise InputError(f"{sheet.locate(int(is_sane.argmin()))}: {column!r} holds no time")
    sheet.note(f"{column!r} counts {'spreadsheet days' if is_serial else 'Unix time'}")
    written = (60 * np.round(seconds / 60) if is_serial else np.round(seconds)).astype(np.int64)
    return Stamps(written, zone=zone if is_serial else "UTC", side="end" if says_end else None)


def _clocks(cells: pd.Series) -> list[str]:
    texts = [folded(cell) for cell in cells]
    if holds_hhmm(cells):
        return [text.zfill(4) for text in texts]
    # A spreadsheet turns 24:00 into a duration of one day.
    texts = ["24:00" if text.startswith(("1 day", "1900-01-01 00")) else text for text in texts]
    return [re.sub(r" ?[-–] ?", " - ", text) for text in texts]


def _from_texts(
    sheet: Sheet, texts: list[str], order: DateOrder | None, zone: str | None, says_end: bool
) -> Stamps:
    parts = [match.groups() if (match := STAMP.fullmatch(text)) else () for text in texts]
    if () in parts:
        row = parts.index(())
        raise InputError(
            f"{sheet.locate(row)}: {texts[row]!r:.50} is not a date and time such as "
            "2024-06-18 13:00; correct it, or name the column with --time"
        )
    days, clocks, marks = ([part[place] for part in parts] for place in range(3))
    fields = {day: re.findall(r"\d+|[a-z]+", day) for day in dict.fromkeys(days)}
    settled = order or date_order(sheet, fields, days[0])

    def in_seconds(cells: list[str], read: Callable[[str], int]) -> Seconds:
        seconds = {}
        for cell in dict.fromkeys(cells):
            try:
                seconds[cell] = read(cell)
            except ValueError:
                row = cells.index(cell)
                raise InputError(
                    f"{sheet.locate(row)}: there is no such time as {texts[row]!r}"
                ) from None
        return np.array([seconds[cell] for cell in cells], np.int64)

    midnights = in_seconds(days, lambda day: day_seconds(fields[day], settled))
    since_midnight = in_seconds(clocks, clock_seconds)
    is_marked = np.array([mark is not None for mark in marks])
    # Under a header that names the zone, only the hours at a change may be marked.
    if (odd := is_marked != is_marked[0]).any() and not zone:
        raise InputError(
            f"{sheet.locate(int(odd.argmax()))}: give either every time a UTC offset, or none"
        )
    offsets = in_seconds(marks, offset_seconds) if is_marked.all() else None
    is_range, is_end = parts[0][3] is not None, says_end or since_midnight.max() == DAY_S
    side: Side | None = "start" if is_range else "end" if is_end else None
    written = midnights + since_midnight + _days_later(sheet, midnights, since_midnight)
    return Stamps(written, offsets, zone, side)


def _days_later(sheet: Sheet, midnights: Seconds, clocks_s: Seconds) -> Seconds:
    """For gas days: 24 hours for each row after midnight that still has the date before it."""
    for order in (slice(None), slice(None, None, -1)):
        days, clocks = midnights[order], clocks_s[order]
        is_new_day = np.diff(days) != 0
        wraps = ~is_new_day & (np.diff(clocks) <= 3 * HOUR_S - DAY_S)
        if not wraps.any():
            continue
        begins_s = int(clocks[1:][is_new_day].min() if is_new_day.any() else clocks[0])
        later_s = DAY_S * (clocks < begins_s)
        if not begins_s or (np.diff(days + clocks + later_s) < -HOUR_S).any():
            continue
        begins = clock_text(begins_s)
        if begins_s > DAY_S // 2:
            raise InputError(
                f"{sheet.locate(0)}: its days run from {begins} past midnight, so a date may be "
                "that of their start or of their end; pass the first row's time with --start"
            )
        sheet.note(f"its days run from {begins} into the next date")
        return np.asarray(later_s[order])
    return np.zeros_like(midnights)


def _at_hour_and_minute(sheet: Sheet, days: Stamps, hour: str, minute: str) -> Stamps:
    """Minutes within an hour 24 show that the hours are numbered from 1."""
    hours, minutes = read_numbers(sheet, hour), read_numbers(sheet, minute)
    hours -= hours.min() >= 1 and ((hours == 24) & (minutes > 0)).any()
    clocks_s = 3600 * hours + 60 * minutes
    if not (is_sane := (hours >= 0) & (minutes >= 0) & (minutes <= 60) & (clocks_s <= DAY_S)).all():
        raise InputError(f"{sheet.locate(int(is_sane.argmin()))}: there is no such hour and minute")
    seconds = clocks_s.astype(np.int64)
    written = days.written + seconds + _days_later(sheet, days.written, seconds)
    is_end = seconds.max() == DAY_S or minutes.max() == 60
    return replace(days, written=written, side="end" if is_end else days.side)


def _slot_numbers(cells: pd.Series) -> Seconds | None:
    return None if holds_hhmm(cells) else slot_numbers(cells)


def _in_slots(days: Stamps, slots: DaySlots) -> Stamps:
    """A slot that is numbered from 1 is named after its end."""
    written = days.written + slots.ends_s - slots.step_s * (1 - slots.first)
    is_end = slots.first or days.side == "end"
    return replace(days, written=written, side="end" if is_end else "start", days=days.written)


def ask_about_gas_day(sheet: Sheet, columns: tuple[str, ...], wall: Seconds) -> None:
    """Hour 1 of a gas day is not the hour after midnight."""
    if columns and GAS_DAY.search(columns[0]) and not wall[0] % DAY_S:
        step_minutes = modal_step_s(wall) // 60
        interval = f" --interval-minutes {step_minutes}" * (step_minutes != 60)
        start = f"--start {as_times(wall[:1])[0]:%Y-%m-%d}"
        sheet.ask(
            f"it does not say when the days of {columns[0]!r} begin; pass {start}T06:00{interval} "
            f"if at 06:00, or {start}T00:00{interval} if at midnight"
        )


def on_steps(sheet: Sheet, stamps: Stamps) -> Stamps:
    """Removes jitter: moves stamps to their steps if all are near them, and otherwise none."""
    written = stamps.written
    jumps = np.diff(np.unique(written)).astype(np.int64)
    if not len(jumps):
        return stamps
    step_s = modal_step_s(written)
    is_regular = step_s % STEPS_S[0] == 0 and not (jumps % min(step_s, HOUR_S)).any()
    if not is_regular:
        median_s = np.quantile(jumps, 0.5, method="lower")
        if median_s < STEPS_S[0] * (1 - JITTER_TOLERANCE):
            return stamps
        step_s = int(STEPS_S[np.abs(np.log(STEPS_S / median_s)).argmin()])
    if step_s not in STEPS_S:
        return stamps
    late_s = (written + step_s // 2) % step_s - step_s // 2
    if is_regular and step_s > 300 and late_s[0] in (-1, -60):
        sheet.note("each stamp is the last moment of its interval")
        return replace(stamps, written=written - late_s, side="end")
    if np.abs(late_s).max() > JITTER_TOLERANCE * step_s or not late_s.any():
        return stamps
    sheet.note(
        f"{np.count_nonzero(late_s):,} stamp(s) lie up to {np.abs(late_s).max() / 60:.2g} minutes "
        f"off steps of {step_s / 60:g} minutes, and were moved onto them"
    )
    return replace(stamps, written=written - late_s)
