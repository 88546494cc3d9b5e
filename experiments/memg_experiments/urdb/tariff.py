"""A rate as the tables of a plant file, with what they leave out."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from memg_env import InputError
from memg_experiments.urdb.rate import Tier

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


def by_the_clock(weekday: Hourly, weekend: Hourly) -> float | list[dict[str, Any]]:
    """A number if that will do, and otherwise time-of-use tables."""
    if len(values := {rounded(value) for day in (*weekday, *weekend) for value in day}) == 1:
        return values.pop()
    own_weekends = {m: weekend[m] for m in MONTHS if weekend[m] != weekday[m]}
    tables = _tables(own_weekends, weekdays=["sat", "sun"]) + _tables(dict(enumerate(weekday)))
    tables[-1].pop("months", None)
    return tables


def _tables(days: dict[int, Sequence[float]], **conditions: Any) -> list[dict[str, Any]]:
    months_of: dict[tuple[float, ...], list[int]] = defaultdict(list)
    for month, day in days.items():
        months_of[tuple(map(rounded, day))].append(month + 1)
    return [
        ({"months": months} if len(months) < 12 else {})
        | conditions
        | {f"{h:02}:00": value for h, value in enumerate(day) if not h or value != day[h - 1]}
        for day, months in sorted(months_of.items(), key=lambda item: len(item[1]))
    ]


def scheduled(
    schedules: Sequence[Sequence[Sequence[int]]], value: Callable[[int, int], float]
) -> float | list[dict[str, Any]]:
    """`value(month, period)` in each hour of the weekdays' and the weekends' schedule."""
    weekday, weekend = ([[value(m, p) for p in days[m]] for m in MONTHS] for days in schedules)
    return by_the_clock(weekday, weekend)


def monthly(values: Sequence[float]) -> float | list[dict[str, Any]]:
    days = [[value] * 24 for value in values]
    return by_the_clock(days, days)


def unless_always(hours: float | list[dict[str, Any]]) -> Any:
    return None if hours == 1 else hours
