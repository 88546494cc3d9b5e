"""A meter's channels, whose readings each state a start and a length; and NEM12, which has them."""

import re
from collections import Counter, defaultdict
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.clock import DAY_S
from memg_env.importer.grid import Grid
from memg_env.importer.sheet import START_TIME, Sheet, check_size, stacked
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

WESTERN_NMI = re.compile(r"80[0-2]\d{7}|WAAA")  # Western Australia has a market of its own
NEM12_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3}
NEM12_UNITS = {"wh": "kWh", "w": "kW", "varh": "kvarh", "var": "kvar", "vah": "kVAh", "va": "kVA"}


class Channel(NamedTuple):
    name: str
    aliases: list[str]
    starts_s: NDArray[np.int64]  # since 1970
    lengths_s: NDArray[np.int64]
    values: Floats  # NaN where the meter has none
    lines: NDArray[np.intp]
    is_amount: bool  # such as an energy, which a longer reading shares among its parts
    is_register: bool = False


class Nem12Day(NamedTuple):
    line: int
    start_s: int
    values: Floats
    quality: np.ndarray  # a letter for each value
    updated: str


def read_nem12(grid: Grid) -> Sheet | None:
    """Australia's format: a 200 record names a channel, and each 300 record holds a day of it."""
    kinds = [cells[0] for _, cells in grid.rows[:3]]
    begins = kinds[:2] == ["200", "300"] and len(grid.rows[1][1]) > max(len(grid.rows[0][1]), 25)
    if not begins and [cell.upper() for cell in grid.rows[0][1][:2]] != ["100", "NEM12"]:
        return None
    channels: dict[tuple[str, str, str], dict[int, Nem12Day]] = defaultdict(dict)
    days, day, count, scale = None, None, 0, 1.0
    for line, cells in grid.rows:
        try:
            if cells[0] == "200":
                (unit, scale), count = _nem12_unit(cells[7]), 1440 // int(cells[8])
                days, day = channels[cells[1], cells[4], unit], None
            elif cells[0] == "300" and days is not None:
                day = _nem12_day(line, cells, count, scale)
                if day.updated >= days.get(day.start_s, day).updated:  # a revision replaces it
                    days[day.start_s] = day
            elif cells[0] == "400" and day is not None:
                day.quality[int(cells[1]) - 1 : int(cells[2])] = cells[3][0].upper()
            elif cells[0] not in ("100", "500", "900"):
                raise ValueError("it is unknown, or out of place")
        except (ValueError, IndexError, ZeroDivisionError) as error:
            cause = "it has too few fields" if isinstance(error, IndexError) else error
            raise InputError(
                f"{grid.source}, line {line}: this NEM12 record {cells[0]:.10} is broken ({cause})"
            ) from None
    return _nem12_sheet(
        grid.source, {key: [*days.values()] for key, days in channels.items() if days}
    )


def _nem12_unit(text: str) -> tuple[str, float]:
    """In kilo, since a channel may change from Wh to kWh. NEM12 ignores case, so M is mega."""
    for prefix, scale in NEM12_PREFIXES.items():
        if text.lower().startswith(prefix) and (
            unit := NEM12_UNITS.get(text.lower()[len(prefix) :])
        ):
            return unit, scale
    return text, 1.0


def _nem12_day(line: int, cells: list[str], count: int, scale: float) -> Nem12Day:
    flag, _, _, updated = [*cells[2 + count :], "", "", "", ""][:4]
    if count < 1 or not flag[:1].isalpha():
        raise ValueError(f"it should have {count} values, and then their quality")
    start = datetime.strptime(cells[1], "%Y%m%d").replace(tzinfo=UTC)
    values = scale * np.array([cell or "nan" for cell in cells[2 : 2 + count]], float)
    return Nem12Day(line, int(start.timestamp()), values, np.full(count, flag[0].upper()), updated)


def _nem12_sheet(source: str, found: dict[tuple[str, str, str], list[Nem12Day]]) -> Sheet:
    channels, notes = [], []
    has_meters = len({meter for meter, _, _ in found}) > 1
    for (meter, suffix, unit), days in found.items():
        counts = np.array([len(day.values) for day in days])
        quality = np.concatenate([day.quality for day in days])
        name = f"{meter} {suffix} [{unit}]" if has_meters else f"{suffix} [{unit}]"
        starts = [d.start_s + np.arange(0, DAY_S, DAY_S // len(d.values)) for d in days]
        channels.append(
            Channel(
                name,
                [suffix, f"{meter} {suffix}"],
                np.concatenate(starts),
                (DAY_S // counts).repeat(counts),
                np.where(quality == "N", np.nan, np.concatenate([day.values for day in days])),
                np.array([day.line for day in days]).repeat(counts),
                is_amount=unit.endswith("h"),
            )
        )
        letters = Counter(quality.tolist())
        if estimated := letters["E"] + letters["S"] + letters["F"]:
            notes.append(
                f"{estimated:,} values of {name!r} are flagged as estimates or substitutes"
            )
    if not channels:
        raise InputError(f"{source}: there are no rows of data")
    zone = "UTC+8" if all(WESTERN_NMI.match(meter) for meter, _, _ in found) else "UTC+10"
    sheet = channel_sheet(source, channels, zone)
    for note in (f"it is NEM12, whose times are market time, {zone} all year", *notes):
        sheet.note(note)
    return sheet


def channel_sheet(source: str, channels: list[Channel], zone: str | None = None) -> Sheet:
    """Readings of different lengths are cut to a common one. Their times are UTC, or on `zone`."""
    frames, lines, notes, rows = [], [], [], 0
    for channel in channels:
        step_s = int(np.gcd.reduce(np.append(channel.lengths_s, 3600)))
        parts = channel.lengths_s // step_s
        rows += int(parts.sum())
        check_size(source, rows, len(channels) + 1)
        within = np.arange(parts.sum()) - (parts.cumsum() - parts).repeat(parts)
        values = channel.values / parts if channel.is_amount else channel.values
        starts_s = channel.starts_s.repeat(parts) + step_s * within
        frames.append(pd.DataFrame({START_TIME: starts_s, channel.name: values.repeat(parts)}))
        lines.append(channel.lines.repeat(parts))
        if longer := int((parts > 1).sum()):
            notes.append(
                f"{source}: {longer:,} longer readings of {channel.name!r} are spread evenly "
                f"over steps of {step_s / 60:g} minutes"
            )
    frame = stacked(source, frames) if len(frames) > 1 else frames[0]
    starts = pd.to_datetime(frame[START_TIME].to_numpy(np.int64), unit="s", utc=not zone)
    frame[START_TIME] = starts
    aliases = {channel.name: channel.aliases for channel in channels}
    return Sheet(
        source,
        frame,
        np.concatenate(lines),
        notes,
        decimal=".",
        zone=zone,
        registers=tuple(channel.name for channel in channels if channel.is_register),
        aliases=aliases,
        is_stacked=len(frames) > 1,
    )


def concatenated(parts: list[Channel]) -> Channel:
    return parts[0]._replace(
        starts_s=np.concatenate([part.starts_s for part in parts]),
        lengths_s=np.concatenate([part.lengths_s for part in parts]),
        values=np.concatenate([part.values for part in parts]),
        lines=np.concatenate([part.lines for part in parts]),
    )


def joined(channels: list[Channel]) -> list[Channel]:
    """Those of one name are one, or are numbered if their readings overlap."""
    named = defaultdict(list)
    for channel in channels:
        named[channel.name].append(channel)
    result = []
    for name, same in named.items():
        same.sort(key=lambda channel: channel.starts_s.min())
        spans = np.concatenate([np.unique([c.starts_s, c.lengths_s], axis=1) for c in same], axis=1)
        starts_s, lengths_s = spans[:, spans[0].argsort()]
        if len(same) == 1 or (np.diff(starts_s) >= lengths_s[:-1]).all():
            result.append(concatenated(same))
        else:
            result += [
                each._replace(name=f"#{number} every {each.lengths_s[0] // 60} min {name}")
                for number, each in enumerate(same, start=1)
            ]
    return result
