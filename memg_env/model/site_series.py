"""How a device declares the series that it reads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_env.model.expr import UNLIMITED, Expr
from memg_env.model.intervals import Interval, interval_of
from memg_env.model.periods import ClockRule
from memg_env.model.primitives import Calendar, Event, Input
from memg_env.model.site_base import SiteBase
from memg_env.model.sources import Series
from memg_env.model.unlimited import FAR
from memg_env.parameters.lookup_tables import Curve, TimeOfUse
from memg_env.series.events import Expectation
from memg_env.series.outages import OutageRule
from memg_env.utils.array_types import Floats


class SiteSeries(SiteBase):
    """The part of a `Site` that turns fields and columns into inputs."""

    def power(
        self, value: float | str | TimeOfUse | Curve, name: str = "limit", *, sampled: bool = False
    ) -> Expr:
        """The formula of a field that is never negative, such as a demand.

        ## Arguments
        - `value`: the field: a number, a column, a time-of-use table or a curve.
        - `name`: a table or curve is observed under this name. A column keeps its own.
        - `sampled`: whether training episodes may draw it anew, as they do a renewable's power.
        """
        if isinstance(value, float | int):
            return Expr.of(value)
        return self._series(value, name, self.sources.read(value, minimum=0), sampled)

    def max_power(self, value: float | str | TimeOfUse, name: str = "max_kw") -> Expr:
        """Like `power`, for a limit. If `value` changes within a step, its lowest value holds.

        A table is observed under `name`.
        """
        if isinstance(value, float | int):
            return Expr.of(value)
        values, published = self.sources.read(value, minimum=0, is_limit=True)
        return self._series(value, name, Series(values.clip(max=UNLIMITED), published), False)

    def price(self, value: float | str | TimeOfUse, name: str = "price") -> Expr:
        """The formula of the price field `value`. A table is observed under `name`.

        A price may be negative. Its column counts as published, unless the plant says otherwise.
        """
        if isinstance(value, float | int):
            return Expr.of(value)
        return self._series(
            value, name, self.sources.read(value, usually_published=True), sampled=False
        )

    def derived(self, name: str, series: Series, *, sampled: bool = False) -> Expr:
        """A series that the device has computed from `sources`."""
        return self._series(None, name, series, sampled)

    def shared(self, name: str, origin: object, series: Series) -> Expr:
        """Like `derived`, but observed once, however many devices derive it from `origin`."""
        for earlier, values, symbol in self._draft.shared:
            if earlier == origin and np.array_equal(series.values, values):
                return symbol
        self._draft.shared.append((origin, series.values, symbol := self.derived(name, series)))
        return symbol

    def timetable(self, name: str, values: ArrayLike) -> Expr:
        """A symbol called `name` that has one of `values` in each step.

        They are repeated to fill an episode, and are the same in all episodes.
        """
        name = self._claim(name)
        self._draft.timetables[name] = np.resize(np.asarray(values, float), self.episode_steps)
        return Expr.symbol(name)

    @property
    def clocks_change(self) -> bool:
        """Whether the wall clock is put forward or back within the series."""
        return (self.sources.wall_clock - self.sources.steady_clock).nunique() > 1

    def reaches(self, minute: int) -> NDArray[np.bool_]:
        """For each row, whether the wall clock reaches this minute of the day as the step ends.

        That is once a day: a time that the clocks skip is reached as they jump, and one that they
        repeat only the first time.
        """
        sources = self.sources
        starts = sources.wall_clock.to_numpy("datetime64[s]").astype(np.int64)
        ends = sources.steady_clock.to_numpy("datetime64[s]").astype(np.int64)
        ends += 60 * self.step_minutes
        ends = np.maximum.accumulate(ends + sources.table.utc_offsets(ends))
        starts[1:] = np.maximum(starts[1:], ends[:-1])
        return (ends // 60 - minute) // 1440 > (starts // 60 - minute) // 1440

    def clock_timetables(self, rule: ClockRule) -> dict[str, Expr]:
        """Timetables from 0 to 1 that follow each episode's wall clock, by their names in `rule`.

        They are not observed, since the clock is. `rule` is a frozen dataclass, so that it pickles.
        """
        if self.clocks_change:
            self._draft.clock_rules[self._device] = rule
        minutes = self.sources.day_start_minute + self.step_minutes * np.arange(self.episode_steps)
        return {name: self.timetable(name, values) for name, values in rule(minutes).items()}

    def calendar(self, name: str, rule: Calendar) -> Expr:
        """A published series that follows from each episode's dates, such as a month's end.

        `rule` is a frozen dataclass, so that it pickles and equal ones are observed once.
        """
        for earlier in self._draft.inputs.values():
            if earlier.calendar == rule:
                return Expr.symbol(earlier.name)
        name = self._claim(name)
        self._draft.inputs[name] = Input(name, published=True, sampled=False, calendar=rule)
        self._draft.columns[name] = rule(self.sources.wall_clock.to_numpy()[None])[0]
        return Expr.symbol(name)

    def events(self, expectation: Expectation, columns: Mapping[str, Floats]) -> list[Expr]:
        """Inputs that come unannounced, with a value for each row of the table."""
        names = [self._claim(name) for name in columns]
        for name, values in zip(names, columns.values(), strict=True):
            self._draft.inputs[name] = Event(
                name, False, False, group=names[0], expectation=expectation
            )
            self._draft.columns[name] = np.asarray(values, float)
        return [Expr.symbol(name) for name in names]

    def outages(self, origin: object, rule: OutageRule, series: Series) -> Expr:
        """Like `shared`, for an input that is 1 in an outage. Unless published, it is an event."""
        if not any(earlier == origin for earlier, _, _ in self._draft.shared):
            values, announced = series
            out = (
                self.derived("out", series) if announced else self.events(rule, {"out": values})[0]
            )
            self._draft.inputs[out.name] = replace(self._draft.inputs[out.name], outages=rule)
            self._draft.shared.append((origin, values, out))
        return self.shared("out", origin, series)

    def highest(self, formula: Expr) -> float:
        """What a formula of series never exceeds, with room for days that are yet to come."""
        intervals = self._draft.covered()
        for name in formula.symbols & self._draft.stocks.keys():
            intervals[name] = Interval(0, self.highest(self._draft.stocks[name].size))
        return interval_of(formula, intervals).high

    def effective(self, limit: float, most: Expr | float) -> float:
        """The limit. One that is far beyond the `most` that can occur gives way to that."""
        highest = self.highest(Expr.of(most))
        return highest if limit > FAR * highest else limit

    def _series(self, field: object, name: str, series: Series, sampled: bool) -> Expr:
        """A column keeps its own name; anything else takes the device's."""
        for tariff, values, symbol in self._draft.tariffs:  # many hubs share one: observe it once
            if tariff == field and np.array_equal(series.values, values):
                return symbol
        inputs, published = self._draft.inputs, series.published
        name = field if isinstance(field, str) else f"{self._device}.{name}"
        values = series.values.clip(max=self._draft.stand_ins.get(name, np.inf))
        if earlier := inputs.get(name):
            published, sampled = published and earlier.published, sampled and earlier.sampled
        if not earlier or not np.array_equal(values, self._draft.columns[name]):
            self._draft.claim(name)
        inputs[name] = Input(name, published, sampled and not published)
        self._draft.columns[name] = values
        if isinstance(field, TimeOfUse) and self._hub:
            self._draft.tariffs.append((field, series.values, Expr.symbol(name)))
        return Expr.symbol(name)
