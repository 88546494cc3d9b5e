"""The splits of a plant that runs without a break: whole billing periods, joined into runs.

Training episodes are shorter, and of one length, so that a batch can mix them. Each holds whole
billing periods too: only then does a peak or a total cost in training what it costs in a run.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.splits import SPLITS, Partition, Positions, Splits
from memg_env.utils.errors import (
    MAX_EPISODE_STEPS,
    MAX_OVERLAPPING_STEPS,
    MAX_YEAR_STEPS,
    InputError,
)

TRAINING_DAYS = 7  # the fewest in a training episode, where the training days leave room for that
NEARLY = 0.9  # of a length: February is nearly as long as any month

BillingPeriod = str | int  # "day", "month" or "year" on the calendar, or a number of days
LONGEST_DAYS = {"day": 1, "month": 31, "year": 366}


def longest_days(period: BillingPeriod) -> int:
    return period if isinstance(period, int) else LONGEST_DAYS[period]


@dataclass(frozen=True, eq=False)
class RunPartition(Partition):
    """A held-out episode is a run of consecutive days. `episode_days` are a training episode's."""

    period: BillingPeriod = 1
    memory_days: float = 0.0  # the longest of the devices'
    trains_on_runs: bool = False
    straddling: NDArray[np.bool_] | None = None  # days that are dealt to a split, but in none

    @staticmethod
    def of(
        splits: Splits | None,
        day_number: Positions,
        dates: pd.DatetimeIndex,
        day_steps: int,
        period: BillingPeriod,
        memory_days: float,
        training_episode_days: int | None,
        overlaps: Positions,
    ) -> RunPartition:
        """A day that holds an hour of a held-out run is no training day; see `day_overlaps`."""
        blank = RunPartition(splits, day_number, dates, 1, day_steps, None, period, memory_days)
        if splits is None and training_episode_days is None:
            runs = replace(blank, trains_on_runs=True)
            return replace(runs, episode_days=int(runs.lengths("train").max()))
        dealt = np.full(len(dates), "train") if splits is None else blank._deal(splits)
        reaching, reached = overlaps.T
        crosses = (dealt[reaching] != "train") & (dealt[reached] == "train")
        dealt[reached[crosses]] = dealt[reaching[crosses]]
        straddling = np.isin(np.arange(len(dates)), reached[crosses])
        blank = replace(blank, dealt=dealt, straddling=straddling)
        days, most = training_episode_days or blank.usual_training_days, blank._stretches.max()
        if days > most:
            raise InputError(
                f"training_episode_days: at most {most} training days follow each other, not {days}"
            )
        return replace(blank, episode_days=days)

    def days(self, split: str) -> Positions:
        days = self.dealt_days(split)
        return (
            days if self.splits is None or self.straddling is None else days[~self.straddling[days]]
        )

    @property
    def _stretches(self) -> Positions:
        """How many training days follow each other, from each gap to the next."""
        return np.array([len(each) for each in self._consecutive(self.days("train"))] or [1])

    @property
    def usual_training_days(self) -> int:
        """Whole periods that outlast the plant's memory, as far as half of the days leave room."""
        period_days = longest_days(self.period)
        wanted = period_days * math.ceil(max(TRAINING_DAYS, self.memory_days) / period_days)
        stretches = self._stretches
        typical = np.median(stretches.repeat(stretches))
        return min(wanted, self._most_days, int(stretches[stretches >= NEARLY * typical].min()))

    def is_in_runs(self, split: str) -> bool:
        return self.trains_on_runs or split != "train"

    def starts(self, split: str) -> Positions:
        if self.is_in_runs(split):
            return np.array([run[0] for run in self._runs(split)], np.intp)
        return self._period_starts if len(self._period_starts) else super().starts(split)

    @cached_property
    def _period_starts(self) -> Positions:
        """The first day of each whole calendar period in training, if an episode can hold one.

        An episode that would run into held-out days begins earlier. Periods of so many days need
        none of this, since they are counted from an episode's start.
        """
        length, starts = self.episode_days, list[int]()
        if self.period in ("month", "year") and length >= NEARLY * longest_days(self.period):
            number, is_whole = self._periods
            for days in self._consecutive(self.days("train")):
                firsts = days[is_whole[days] & (np.diff(number[days], prepend=-1) > 0)]
                if len(days) >= length:
                    starts += np.unique(firsts.clip(max=days[-1] + 1 - length)).tolist()
        every = math.ceil(len(starts) * length * self.day_steps / MAX_OVERLAPPING_STEPS)
        return np.array(starts[:: every or 1], np.intp)

    def lengths(self, split: str) -> Positions:
        if not self.is_in_runs(split):
            return super().lengths(split)
        return np.array([len(run) for run in self._runs(split)], np.intp)

    @property
    def _is_billed(self) -> bool:
        return longest_days(self.period) > 1

    @property
    def _most_days(self) -> int:
        """That an episode may have."""
        steps = self.day_steps
        return max(min(MAX_YEAR_STEPS // steps, 366), MAX_EPISODE_STEPS // steps)

    @property
    def _period_name(self) -> str:
        if isinstance(self.period, int):
            return f"billing period of {self.period} days"
        return f"calendar {self.period}"

    @cached_property
    def _periods(self) -> tuple[Positions, NDArray[np.bool_]]:
        """For each day, the number of its billing period, and whether that has all its days."""
        dates, position = self.dates, np.arange(len(self.dates))
        is_new = np.diff(self.day_number, prepend=-2) != 1
        if self.splits is not None:
            is_new |= np.diff(self.splits.is_test_date(dates), prepend=False)
        if self.period == "year":
            into, length = np.asarray(dates.day_of_year) - 1, 365 + np.asarray(dates.is_leap_year)
        elif self.period == "month":
            into, length = np.asarray(dates.day) - 1, np.asarray(dates.days_in_month)
        else:
            length = np.full(len(dates), longest_days(self.period))
            into = (position - np.maximum.accumulate(position * is_new)) % length
        number = np.cumsum(is_new | (into == 0)) - 1
        return number, np.bincount(number)[number] == length

    def _deal(self, splits: Splits) -> NDArray[np.str_]:
        """Whole periods go round as the weeks would. What is left of others is for training."""
        if not self._is_billed:
            return splits.assign(self.day_number, self.dates)
        number, is_whole = self._periods
        is_test = splits.is_test_date(self.dates)
        free = np.unique(number[is_whole & ~is_test])
        turns = np.repeat(SPLITS, [splits.train_weeks, splits.validation_weeks, splits.test_weeks])
        names = np.resize(turns, len(free))
        if len(free) < len(turns):  # the test comes first, then training, then validation
            room = len(free) - int((is_whole | is_test).all())
            held_out = [split for split in SPLITS[:0:-1] if split in turns][: max(room, 0)]
            if len(held_out) == len(free) and held_out[-1:] == ["validation"]:
                held_out.pop()
            names[:] = ["train"] * (len(free) - len(held_out)) + held_out[::-1]
        dealt = np.full(number[-1] + 1, "train", turns.dtype)
        dealt[free] = names
        return np.where(is_test, "test", dealt[number])

    def _runs(self, split: str) -> list[Positions]:
        number, is_whole = self._periods
        days = self.days(split)
        if self.splits is not None:
            days = days[is_whole[days]]
        most, runs = self._most_days, []
        for run in self._consecutive(days):
            while len(run) > most:  # too long to play; it is cut between two periods, if it can be
                end = int(np.searchsorted(number[run], number[run[most]])) or most
                runs.append(run[:end])
                run = run[end:]
            runs.append(run)
        return runs

    def _consecutive(self, days: Positions) -> list[Positions]:
        gaps = np.flatnonzero(np.diff(self.day_number[days]) != 1)
        return np.split(days, gaps + 1) if len(days) else []

    def describe(self) -> str | None:
        if self.splits is None:
            return None
        held_out = f"runs are held out by the {self._period_name}"
        training = f"training episodes last {self.episode_days} day(s)"
        return f"{held_out}; {training}" if self._is_billed else training

    def notes(self) -> list[str]:
        _, is_whole = self._periods
        if not (count := int((~is_whole[self.days("test")]).sum())):
            return []
        if self.splits is None:
            return [
                f"{count} days fill no {self._period_name}, so they pay their share of its charges"
            ]
        return [f"{count} test days fill no {self._period_name}, and are not scored"]

    def why_empty(self, split: str) -> str:
        splits, days = self.splits, self.days(split)
        assert splits is not None
        is_declared = split == "train" or getattr(splits, f"{split}_weeks") or len(days)
        if split == "train" or not (self._is_billed and is_declared):
            return f"the {split} split has no days; change `splits`"
        remedies = []
        if gap_hours := 24 * (int(np.diff(self.day_number).max(initial=1)) - 1):
            remedies.append(f"set `fill_gaps_hours` (the longest gap is up to {gap_hours} hours)")
        if splits.test_from:
            remedies.append("move `test_from`")
        remedies.append("remove `splits` to score every day")
        return (
            f"the plant is billed by the {self._period_name}, and the series has no whole one to "
            f"spare for the {split} split. Give a longer series, or {', or '.join(remedies)}"
        )
