"""Sharing out the days among the splits, so that each has whole episodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.series.sampler import MIN_DAYS
from memg_env.series.splits import SPLITS, Splits
from memg_env.series.starts import Positions, back_to_back, on_any_day, on_firsts
from memg_env.utils.limits import MAX_OVERLAPPING_STEPS

HALF_YEAR = 183  # a longer episode has no season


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
        if self.splits is None:
            return np.arange(len(self.dates))
        by_weeks = self.splits.assign(self.day_number, self.dates)
        return np.flatnonzero((by_weeks if self.dealt is None else self.dealt) == split)

    def starts(self, split: str) -> Positions:
        days = self.days(split)
        if split != "train":
            return self._held_out_starts(days)
        return days[on_any_day(self.day_number[days], self.episode_days, self.training_stride)]

    @cached_property
    def training_stride(self) -> int:
        """The days from one training episode's start to the next. Each episode takes memory."""
        if self.dealt is None and not (self.splits and self.splits.train_from_any_day):
            return self.episode_days
        day_number = self.day_number[self.days("train")]
        most = MAX_OVERLAPPING_STEPS // (self.episode_days * self.day_steps)
        for stride in range(1, self.episode_days):
            # Whole weeks would begin every episode on one weekday.
            if stride % 7 and len(on_any_day(day_number, self.episode_days, stride)) <= most:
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
            ends = back_to_back(-self.day_number[days][::-1], self.episode_days)
            slots = np.sort(days[::-1][ends]) - self.episode_days + 1
        tries = (self._holding_out(slots, order) for order in self._orders(len(slots), wanted))
        best = max(tries, key=lambda each: len(each._served))  # the first of the best
        return best if months or best._served > self._served else self

    @cached_property
    def _served(self) -> set[str]:
        return {split for split in SPLITS if len(self.starts(split))}

    def _held_out_starts(self, days: Positions) -> Positions:
        if self.splits and self.splits.hold_out_months:
            return days[on_firsts(self.day_number[days], self.dates[days], self.episode_days)]
        return days[back_to_back(self.day_number[days], self.episode_days)]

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
        if splits and len(back_to_back(self.day_number, length)):
            remedies.append("remove `splits` to play the days that forecasts are fitted on")
        return (
            f"{lack}: {where} has room for {room or 'none'}"
            f"{', and other splits come first' * bool(room)}. "
            f"Give a longer series, or {', or '.join(remedies)}"
        )


def _in_proportion(weeks: dict[str, int], count: int) -> list[str]:
    """`count` names, mixed in proportion to their weeks; each comes once before any comes twice."""
    turns = sorted((turn / weeks[name], name) for name in weeks for turn in range(count))
    return [name for _, name in turns[:count]]
