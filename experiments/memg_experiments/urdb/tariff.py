"""A rate as the tables of a plant file, with what they leave out."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import tomli_w

from memg_env import InputError
from memg_experiments.urdb.rate import Tier

COMMENT_WIDTH = 100
MONTHS = range(12)
Hourly = Sequence[Sequence[float]]  # [month, hour]


@dataclass
class Tariff:
    supply: str
    devices: dict[str, dict[str, Any]] = field(default_factory=dict)
    # Whatever makes the utility's bill differ, with the name by which a user agrees to that.
    left_out: dict[str, str] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def leave_out(self, name: str, note: str) -> None:
        self.left_out[note] = re.sub(r"\W", "_", name, flags=re.ASCII) or "_"

    def add(self, name: str, kind: str, **fields: Any) -> None:
        """Fields that are None are left to their defaults."""
        given = {key: value for key, value in fields.items() if value is not None}
        self.devices[f"{self.supply}_{name}" if name else self.supply] = {"type": kind, **given}

    def thresholds(self, tiers: list[Tier], place: str) -> list[float]:
        """Where each tier but the first begins."""
        ends = [tier.max or 0.0 for tier in tiers[:-1]]
        if any(low >= high for low, high in pairwise([0.0, *ends])):
            raise InputError(f"{place}: each tier but the last needs a max above the one before")
        if tiers[-1].max and tiers[-1].max < 1e9:
            self.assumed.append(f"{place}: the last price also holds above {tiers[-1].max:g}")
        return ends


def rounded(value: float) -> float:
    """Without the noise that adding decimals leaves."""
    return float(f"{round(value, 14):.12g}") + 0.0


def _time_of_use(weekday: Hourly, weekend: Hourly) -> float | list[dict[str, Any]]:
    """A number if that will do, and otherwise time-of-use tables."""
    values = {rounded(value) for day in (*weekday, *weekend) for value in day}
    if len(values) == 1:
        return values.pop()
    own_weekends = {m: weekend[m] for m in MONTHS if weekend[m] != weekday[m]}
    tables = _tables(own_weekends, weekdays=["sat", "sun"]) + _tables(dict(enumerate(weekday)))
    tables[-1].pop("months", None)
    return tables


def _tables(days: dict[int, Sequence[float]], **conditions: Any) -> list[dict[str, Any]]:
    months_of: dict[tuple[float, ...], list[int]] = defaultdict(list)
    for month, day in days.items():
        months_of[tuple(map(rounded, day))].append(month + 1)
    tables = []
    for day, months in sorted(months_of.items(), key=lambda item: len(item[1])):
        when = {"months": months} if len(months) < 12 else {}
        starts = {
            f"{h:02}:00": value for h, value in enumerate(day) if not h or value != day[h - 1]
        }
        tables.append(when | conditions | starts)
    return tables


def scheduled(
    schedules: Sequence[Sequence[Sequence[int]]], value: Callable[[int, int], float]
) -> float | list[dict[str, Any]]:
    """`value(month, period)` in each hour of the weekdays' and the weekends' schedule."""
    weekday, weekend = ([[value(m, p) for p in days[m]] for m in MONTHS] for days in schedules)
    return _time_of_use(weekday, weekend)


def monthly(values: Sequence[float]) -> float | list[dict[str, Any]]:
    days = [[value] * 24 for value in values]
    return _time_of_use(days, days)


def unless_always(hours: float | list[dict[str, Any]]) -> Any:
    return None if hours == 1 else hours


def as_toml(tariff: Tariff, title: str, hub: str | None) -> str:
    """With one line for each time-of-use table and each tier."""
    lines = _comment(f"From the US Utility Rate Database: {title}")
    lines += _comment("Set the supply's max_kw and max_export_kw to those of your connection.")
    kinds = {"Warning": tariff.warnings, "Left out": tariff.left_out, "Assumed": tariff.assumed}
    for heading, notes in kinds.items():
        lines += [line for note in notes for line in _comment(f"{heading}: {note}.")]
    prefix = "" if hub is None else f"hubs.{_key(hub)}."
    for name, fields in tariff.devices.items():
        lines += ["", f"[{prefix}devices.{_key(name)}]"]
        for key, value in fields.items():
            if isinstance(value, list) and len(value) > 1 and isinstance(value[0], dict):
                lines += [f"{key} = [", *(f"    {_inline(each)}," for each in value), "]"]
            else:
                lines.append(f"{key} = {_inline(value)}")
    return "\n".join(lines) + "\n"


def printable(text: str) -> str:
    """On one line, and without anything that a terminal or TOML would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _comment(text: str) -> list[str]:
    return textwrap.wrap(
        printable(text), COMMENT_WIDTH, initial_indent="# ", subsequent_indent="#   "
    )


def _key(name: str) -> str:
    return tomli_w.dumps({name: 0}).removesuffix(" = 0\n")


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_inline(each)}' for key, each in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline, value))}]"
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    return tomli_w.dumps({"v": value}).removeprefix("v = ").removesuffix("\n")
