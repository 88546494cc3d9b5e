"""Which days are for training, validation and testing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Annotated, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import BeforeValidator, Strict, model_validator

from memg_env.data.seasons import MIN_DAYS
from memg_env.parameters.field_types import Count, Parameters
from memg_env.utils.errors import MAX_OVERLAPPING_STEPS, InputError

SPLITS = ("train", "validation", "test")

Date = Annotated[
    date, Strict(), BeforeValidator(lambda v: date.fromisoformat(v) if isinstance(v, str) else v)
]

Positions = NDArray[np.intp]  # among the complete days

DAYS_PER_MONTH = 365.25 / 12

HALF_YEAR = 183  # a longer episode has no season


class Splits(Parameters):
    """Which days of a plant are for training, validation and testing.

    Days from `test_from` on are test days. Earlier ones go round in blocks of weeks: training, then
    validation, then test. If the plant is billed by the month or the year, whole billing periods go
    round in place of the weeks. With `episode_days`, where the blocks would leave a split without
    an episode, whole episodes are held out in about the same proportions instead.

    ## Fields
    - `test_from`: the first test day, as a date or as text such as "2025-01-01". With None, only
      `test_weeks` gives test days.
    - `train_weeks`: the weeks of training days in each round; at least 1.
    - `validation_weeks`: the weeks of validation days in each round.
    - `test_weeks`: the weeks of test days in each round, for a series that is too short to set a
      year aside.
    - `train_from_any_day`: whether training episodes of several days may overlap, instead of
      following each other. Without `episode_days`, they always do.
    - `hold_out_months`: whether validation and test episodes begin on the 1st of a month. If the
      plant has `episode_days`, those must be 28 or more.
    """

    test_from: Date | None = None
    train_weeks: Count = 3
    validation_weeks: Count = 1
    test_weeks: Count = 0
    train_from_any_day: Annotated[bool, Strict()] = False
    hold_out_months: Annotated[bool, Strict()] = False

    @model_validator(mode="after")
    def _check_training(self) -> Self:
        if self.train_weeks == 0:
            raise InputError("train_weeks should be at least 1")
        return self

    def assign(self, day_number: NDArray[np.intp], dates: pd.DatetimeIndex) -> NDArray[np.str_]:
        ends = np.cumsum([self.train_weeks, self.validation_weeks, self.test_weeks])
        names = np.array(SPLITS)[np.searchsorted(ends, day_number // 7 % ends[-1], side="right")]
        names[self.is_test_date(dates)] = "test"
        return names

    def is_test_date(self, dates: pd.DatetimeIndex) -> NDArray[np.bool_]:
        if self.test_from is None:
            return np.zeros(len(dates), bool)
        return np.asarray(dates >= pd.Timestamp(self.test_from))


@dataclass(frozen=True, eq=False)
class Partition:
    """Each complete day's split, and the days on which a split's episodes begin."""

    splits: Splits | None
    day_number: Positions  # a jump marks missing days
    dates: pd.DatetimeIndex
    episode_days: int
    day_steps: int
    dealt: NDArray[np.str_] | None = None  # each day's split, where blocks of weeks gave way

    def days(self, split: str) -> Positions:
        return self.dealt_days(split)

    def dealt_days(self, split: str) -> Positions:
        """Its days, and any that a change of the clocks lets its runs reach into."""
        if self.splits is None:
            return np.arange(len(self.dates))
        by_weeks = self.splits.assign(self.day_number, self.dates)
        return np.flatnonzero((by_weeks if self.dealt is None else self.dealt) == split)

    def starts(self, split: str) -> Positions:
        days = self.days(split)
        if split != "train":
            return self._held_out_starts(days)
        return days[_on_any_day(self.day_number[days], self.episode_days, self.training_stride)]

    def lengths(self, split: str) -> Positions:
        """The days in each of those episodes."""
        return np.full(len(self.starts(split)), self.episode_days)

    def is_in_runs(self, split: str) -> bool:
        """Whether its episodes go on for as long as its days do."""
        return False

    def notes(self) -> list[str]:
        return []

    @cached_property
    def training_stride(self) -> int:
        """The days from one training episode's start to the next. Each episode takes memory."""
        if self.dealt is None and not (self.splits and self.splits.train_from_any_day):
            return self.episode_days
        day_number = self.day_number[self.days("train")]
        most = MAX_OVERLAPPING_STEPS // (self.episode_days * self.day_steps)
        for stride in range(1, self.episode_days):
            # Whole weeks would begin every episode on one weekday.
            if stride % 7 and len(_on_any_day(day_number, self.episode_days, stride)) <= most:
                return stride
        return self.episode_days

    def with_room(self) -> Partition:
        """Itself, unless holding out whole episodes instead of weeks serves more of the splits."""
        if self.splits is None:
            return self
        wanted = {split for split in SPLITS if len(self.days(split))}
        months = self.splits.hold_out_months
        if self._served == wanted and not months:
            return self
        days = np.flatnonzero(~self.splits.is_test_date(self.dates))
        slots = self._held_out_starts(days)
        if self.episode_days >= HALF_YEAR and not months:  # hold out the latest days
            ends = _back_to_back(-self.day_number[days][::-1], self.episode_days)
            slots = np.sort(days[::-1][ends]) - self.episode_days + 1
        tries = (self._holding_out(slots, order) for order in self._orders(len(slots), wanted))
        best = max(tries, key=lambda each: len(each._served))  # the first of the best
        return best if months or best._served > self._served else self

    @cached_property
    def _served(self) -> set[str]:
        return {split for split in SPLITS if len(self.starts(split))}

    def _held_out_starts(self, days: Positions) -> Positions:
        if self.splits and self.splits.hold_out_months:
            return days[_on_firsts(self.day_number[days], self.dates[days], self.episode_days)]
        return days[_back_to_back(self.day_number[days], self.episode_days)]

    def _orders(self, slots: int, wanted: set[str]) -> list[list[str]]:
        """Ways to name the held-out episodes, the best first. Validation is the first to go."""
        assert self.splits is not None
        weeks = {"test": self.splits.test_weeks, "validation": self.splits.validation_weeks}
        weeks = {split: count for split, count in weeks.items() if count and split in wanted}
        share = sum(weeks.values()) / (sum(weeks.values()) + self.splits.train_weeks)
        # One slot is kept out of the count, so that training episodes have room to shift.
        most = min(max(int(np.ceil(share * (slots - 1) - 0.5)), len(weeks)), slots)
        orders = [_in_proportion(weeks, count) for count in range(most, -1, -1)]
        spare_days = int((~self.splits.is_test_date(self.dates)).sum()) - slots * self.episode_days
        if "test" in weeks and spare_days >= min(MIN_DAYS, self.episode_days):
            # Forecasts can be fitted on the spare days, so a test outranks a training episode.
            return [order for order in orders if order != ["test", "validation"] or slots > 2]
        return [order for order in orders if len(order) < max(slots, 1)]

    def _holding_out(self, slots: Positions, order: list[str]) -> Partition:
        """Held-out episodes lie evenly over the seasons, and every other day is for training."""
        assert self.splits is not None
        if self.episode_days < HALF_YEAR:
            season = self.dates.day_of_year[slots + self.episode_days // 2]
            slots = slots[np.argsort(season, kind="stable")]
        chosen = slots[(2 * np.arange(len(order)) + 1) * len(slots) // max(2 * len(order), 1)]
        dealt = np.array(SPLITS)[np.where(self.splits.is_test_date(self.dates), 2, 0)]
        for start, split in zip(chosen[::-1], order, strict=True):
            days = dealt[start : start + self.episode_days]
            if np.isin(days, ("train", split)).all():  # months may overlap
                days[:] = split
        return replace(self, dealt=dealt)

    def describe(self) -> str | None:
        """What became of the splits, if they are not the blocks of weeks that were declared."""
        stride, parts = self.training_stride, []
        if self.dealt is not None:
            parts.append(f"whole episodes of {self.episode_days} days are held out, not weeks")
        if stride < self.episode_days and len(self.starts("train")) > 1:
            when = "on any day" if stride == 1 else f"every {stride} days, to save memory"
            parts.append(f"training episodes start {when}")
        return "; ".join(parts) or None

    def why_empty(self, split: str) -> str:
        """Why a split has no episode, and what would give it one."""
        length, days = self.episode_days, self.days(split)
        lack = (
            f"the {split} split has no episode of {length} consecutive day(s), "
            f"with {len(days)} days in all"
        )
        splits, source, where = self.splits, np.arange(len(self.dates)), "the series"
        if splits and splits.test_from and not (split == "test" and splits.test_weeks):
            is_test = split == "test"
            source = np.flatnonzero(splits.is_test_date(self.dates) == is_test)
            where = f"the series {'from' if is_test else 'before'} {splits.test_from}"
        is_declared = split == "train" or not splits or getattr(splits, f"{split}_weeks")
        if length == 1 or not (is_declared or len(days)) or not len(source):
            return f"{lack}; change `splits` or `episode_days`"
        number = self.day_number[source]
        room, span = len(self._held_out_starts(source)), int(number[-1] - number[0]) + 1
        remedies = ["shorten `episode_days`"]
        if span > len(source) and span // length > room:
            gap_hours = 24 * (int(np.diff(number).max()) - 1)
            remedies.append(f"set `fill_gaps_hours` (the longest gap is up to {gap_hours} hours)")
        if splits and splits.hold_out_months:
            remedies.append("drop `hold_out_months`")
        if splits and splits.test_from:
            remedies.append("move `test_from`")
        if splits and len(_back_to_back(self.day_number, length)):
            remedies.append("remove `splits` to play the days that forecasts are fitted on")
        return (
            f"{lack}: {where} has room for {room or 'none'}"
            f"{', and other splits come first' * bool(room)}. "
            f"Give a longer series, or {', or '.join(remedies)}"
        )


def _back_to_back(day_number: Positions, episode_days: int) -> Positions:
    """Each run of consecutive days is cut from its first day on."""
    return _on_any_day(day_number, episode_days, every=episode_days)


def _on_any_day(day_number: Positions, episode_days: int, every: int = 1) -> Positions:
    """The days on which an episode can begin without running into a gap."""
    runs = np.split(np.arange(len(day_number)), np.flatnonzero(np.diff(day_number) != 1) + 1)
    return np.concatenate([run[: max(len(run) - episode_days + 1, 0) : every] for run in runs])


def _on_firsts(day_number: Positions, dates: pd.DatetimeIndex, episode_days: int) -> Positions:
    """On the 1st of a month. After a short month, two episodes share a few days."""
    months_apart = max(round(episode_days / DAYS_PER_MONTH), 1)
    month = np.asarray(12 * dates.year + dates.month)
    possible = _on_any_day(day_number, episode_days)
    starts: list[int] = []
    for start in possible[dates.day[possible] == 1]:
        if not starts or month[start] - month[starts[-1]] >= months_apart:
            starts.append(start)
    return np.array(starts, np.intp)


def _in_proportion(weeks: dict[str, int], count: int) -> list[str]:
    """`count` names, mixed in proportion to their weeks; each comes once before any comes twice."""
    turns = sorted((turn / weeks[name], name) for name in weeks for turn in range(count))
    return [name for _, name in turns[:count]]
