"""Australia's NEM12: a 200 record names a channel, and each 300 record holds one of its days."""

import re
from collections import Counter, defaultdict
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from memg_env.importer.table.channels import Channel, channel_sheet
from memg_env.importer.table.grid import Grid
from memg_env.importer.table.sheet import Sheet
from memg_env.importer.time.clock import DAY_S
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

WESTERN_NMI = re.compile(r"80[0-2]\d{7}|WAAA")  # Western Australia has a market of its own
PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3}
UNITS = {"wh": "kWh", "w": "kW", "varh": "kvarh", "var": "kvar", "vah": "kVAh", "va": "kVA"}


class Day(NamedTuple):
    line: int
    start_s: int
    values: Floats
    quality: np.ndarray  # a letter for each value
    updated: str


def read_nem12(grid: Grid) -> Sheet | None:
    kinds = [cells[0] for _, cells in grid.rows[:3]]
    begins = kinds[:2] == ["200", "300"] and len(grid.rows[1][1]) > max(len(grid.rows[0][1]), 25)
    if not begins and [cell.upper() for cell in grid.rows[0][1][:2]] != ["100", "NEM12"]:
        return None
    channels: dict[tuple[str, str, str], dict[int, Day]] = defaultdict(dict)
    days, day, count, scale = None, None, 0, 1.0
    for line, cells in grid.rows:
        try:
            if cells[0] == "200":
                (unit, scale), count = _unit(cells[7]), 1440 // int(cells[8])
                days, day = channels[cells[1], cells[4], unit], None
            elif cells[0] == "300" and days is not None:
                day = _day(line, cells, count, scale)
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
    return _sheet(grid.source, {key: [*days.values()] for key, days in channels.items() if days})


def _unit(text: str) -> tuple[str, float]:
    """In kilo, since a channel may change from Wh to kWh. NEM12 ignores case, so M is mega."""
    for prefix, scale in PREFIXES.items():
        if text.lower().startswith(prefix) and (unit := UNITS.get(text.lower()[len(prefix) :])):
            return unit, scale
    return text, 1.0


def _day(line: int, cells: list[str], count: int, scale: float) -> Day:
    flag, _, _, updated = [*cells[2 + count :], "", "", "", ""][:4]
    if count < 1 or not flag[:1].isalpha():
        raise ValueError(f"it should have {count} values, and then their quality")
    start = datetime.strptime(cells[1], "%Y%m%d").replace(tzinfo=UTC)
    values = scale * np.array([cell or "nan" for cell in cells[2 : 2 + count]], float)
    return Day(line, int(start.timestamp()), values, np.full(count, flag[0].upper()), updated)


def _sheet(source: str, found: dict[tuple[str, str, str], list[Day]]) -> Sheet:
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
        if doubtful := letters["E"] + letters["S"] + letters["F"]:
            notes.append(f"{doubtful:,} values of {name!r} are flagged as estimates or substitutes")
    if not channels:
        raise InputError(f"{source}: there are no rows of data")
    zone = "UTC+8" if all(WESTERN_NMI.match(meter) for meter, _, _ in found) else "UTC+10"
    sheet = channel_sheet(source, channels, zone)
    for note in (f"it is NEM12, whose times are market time, {zone} all year", *notes):
        sheet.note(note)
    return sheet
