"""The tables that a field can hold in place of a number or a column."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
CONDITIONS = ("months", "weekdays", "dates")


def finite_number(value: Any) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and abs(value) < 1e300):
        raise InputError(f"should be a finite number, not {value!r:.60}")
    return float(value)


def number_or_no_limit(value: Any) -> float:
    return math.inf if isinstance(value, float) and value == math.inf else finite_number(value)


def minute_of_day(text: object, last: str = "23:59") -> int:
    match = re.fullmatch(r"([012]?\d):([0-5]\d)", str(text))
    if not match or f"{match[1]:0>2}:{match[2]}" > last:
        raise InputError(f'{text!r} is not a time of day from "00:00" to "{last}"')
    return 60 * int(match[1]) + int(match[2])


@dataclass(frozen=True)
class DayRates:
    """Each value holds until the next starts, and the last one past midnight."""

    from_minute: tuple[tuple[int, float], ...]
    conditions: Mapping[str, list[Any]]

    @staticmethod
    def parse(table: object) -> DayRates:
        if not isinstance(table, Mapping):
            raise InputError(f'should be a table such as {{ "07:00" = 0.9 }}, not {table!r:.60}')
        times = [key for key in table if key not in CONDITIONS]
        for key in times:
            if str(key).isalpha():
                raise InputError(f"unknown field {key!r}; {suggest(key, CONDITIONS)}")
        rates = {minute_of_day(start): number_or_no_limit(table[start]) for start in times}
        if not rates or len(rates) < len(times):
            raise InputError('needs each start time once, as in { "07:00" = 0.9, "22:00" = 0.4 }')
        conditions = {key: _condition(key, table[key]) for key in CONDITIONS if key in table}
        return DayRates(tuple(sorted(rates.items())), conditions)

    def as_table(self) -> dict[str, Any]:
        rates = {f"{minute // 60:02}:{minute % 60:02}": value for minute, value in self.from_minute}
        return {**self.conditions, **rates}

    def applies(self, wall_clock: pd.DatetimeIndex) -> NDArray[np.bool_]:
        applies = np.ones(len(wall_clock), bool)
        if "months" in self.conditions:
            applies &= wall_clock.month.isin(self.conditions["months"])
        if "weekdays" in self.conditions:
            applies &= wall_clock.day_of_week.isin(map(WEEKDAYS.index, self.conditions["weekdays"]))
        if "dates" in self.conditions:
            applies &= wall_clock.normalize().isin(pd.to_datetime(self.conditions["dates"]))
        return applies

    def values_at(self, wall_clock: pd.DatetimeIndex) -> Floats:
        starts, values = np.array(self.from_minute).T
        return values[
            np.searchsorted(starts, 60 * wall_clock.hour + wall_clock.minute, "right") - 1
        ]


def _condition(key: str, items: object) -> list[Any]:
    known = {"months": range(1, 13), "weekdays": WEEKDAYS}.get(key)
    try:
        if isinstance(items, str) or not isinstance(items, Sequence):
            raise ValueError
        if known is None:
            return [date.fromisoformat(str(item)) for item in items]
        if any(item not in known for item in items):
            raise ValueError
        return list(items)
    except ValueError:
        example = {"months": "[6, 7, 8]", "weekdays": '["sat", "sun"]'}.get(key, "[2025-07-01]")
        raise InputError(f"{key}: should be a list such as {example}, not {items!r:.60}") from None


@dataclass(frozen=True)
class TimeOfUse:
    """Values by the wall clock. Each moment takes the first table whose conditions it meets."""

    tables: tuple[DayRates, ...]

    @staticmethod
    def parse(tables: Mapping[str, Any] | Sequence[Any]) -> TimeOfUse:
        return TimeOfUse(
            tuple(map(DayRates.parse, [tables] if isinstance(tables, Mapping) else tables))
        )

    @property
    def lowest(self) -> float:
        return min((value for table in self.tables for _, value in table.from_minute), default=0.0)

    @property
    def is_finite(self) -> bool:
        return all(value < math.inf for table in self.tables for _, value in table.from_minute)

    def as_table(self) -> Any:
        tables = [table.as_table() for table in self.tables]
        return tables[0] if len(tables) == 1 else tables

    def within_steps(self, wall_clock: pd.DatetimeIndex, step_minutes: int) -> Floats:
        """[part, step]: the values in equal parts of each step, so short that none changes."""
        starts = [minute for table in self.tables for minute, _ in table.from_minute]
        part_minutes = np.gcd.reduce([step_minutes, *starts, *wall_clock.minute.unique()])
        offsets = pd.to_timedelta(np.arange(0, step_minutes, part_minutes), unit="min")
        return np.array([self.values_at(wall_clock + offset) for offset in offsets])

    def values_at(self, wall_clock: pd.DatetimeIndex) -> Floats:
        values = np.full(len(wall_clock), np.nan)
        for table in reversed(self.tables):
            values = np.where(table.applies(wall_clock), table.values_at(wall_clock), values)
        if np.isnan(values).any():
            day = wall_clock[np.isnan(values).argmax()]
            raise InputError(
                f"no table applies on {day:%a %Y-%m-%d}; end with one without conditions"
            )
        return values


@dataclass(frozen=True)
class Curve:
    """A piecewise-linear function of a column, level beyond its first and last point."""

    series: str
    points: tuple[tuple[float, float], ...]

    @staticmethod
    def parse(table: Mapping[str, Any]) -> Curve:
        form = 'should be like { series = "temperature", points = [[-10, 2.0], [15, 4.0]] }'
        try:
            points = tuple((finite_number(x), finite_number(y)) for x, y in table["points"])
        except (KeyError, TypeError, ValueError):
            raise InputError(form) from None
        if set(table) != {"series", "points"} or not isinstance(table["series"], str) or not points:
            raise InputError(form)
        if any(left[0] >= right[0] for left, right in pairwise(points)):
            raise InputError("points: their first numbers must rise")
        return Curve(table["series"], points)

    @staticmethod
    def parse_columns(table: Mapping[str, Any]) -> list[Curve]:
        """Where each point has several values, as in [-10, 2.4, 2.0], one curve for each."""
        try:
            xs, *columns = zip(*table["points"], strict=True)
        except (KeyError, TypeError, ValueError):
            Curve.parse(table)  # says what is wrong
            raise
        return [Curve.parse({**table, "points": zip(xs, ys, strict=True)}) for ys in columns]

    @property
    def lowest(self) -> float:
        return min(y for _, y in self.points)

    def as_table(self) -> dict[str, Any]:
        return {"series": self.series, "points": [list(point) for point in self.points]}

    def values_at(self, argument: Floats) -> Floats:
        xs, ys = np.array(self.points).T
        return np.interp(argument, xs, ys)
