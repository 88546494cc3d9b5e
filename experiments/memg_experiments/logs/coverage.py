"""The episodes on which a log is scored: those days of a split that it covers."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env import InputError, Plant
from memg_env.data.episodes import Episodes, Runs
from memg_env.data.gaps import runs_of
from memg_env.data.splits import SPLITS
from memg_env.utils.errors import suggest

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

ALL = "all"  # in place of a split: every day that the log covers
LONGEST_FILLED_HOURS = 3  # a longer guess could set a month's peak, or run a store empty


class Coverage(NamedTuple):
    episodes: Episodes | Runs
    rows: dict[int, Rows]  # of the series, for each episode that the log covers
    notes: list[str]


def find_coverage(
    plant: Plant, wall_clock: pd.DatetimeIndex, is_logged: Mask, split: str | None, about: str
) -> Coverage:
    """Without a `split`, it takes the test days; failing those validation, and then all days.

    `is_logged` is for each row of the series, and `about` begins the error if no day is covered.
    """
    if split not in (None, ALL, *SPLITS):
        raise InputError(f"split: {split!r} is unknown; {suggest(split, [*SPLITS, ALL])}")
    clock, is_usable = wall_clock.to_numpy(), _with_short_gaps(is_logged, plant.step_minutes)
    days = rows_of(plant.single_days, clock)
    is_covered = np.array([is_usable[rows].all() and is_logged[rows].any() for rows in days])
    for each in [split] if split else ["test", "validation", ALL]:
        episodes = _episodes(plant, each, is_covered, days, clock)
        rows = dict(enumerate(rows_of(episodes, clock) if episodes else ()))
        if episodes and (rows := {k: own for k, own in rows.items() if is_usable[own].all()}):
            break
    else:
        days_of = "day" if each == ALL else f"{each} day"
        wanted = days_of if plant.is_unbroken else f"episode of {days_of}s"
        remedy = f"--split {ALL} scores the days that it has"
        if not is_covered.any() or each == ALL:
            dates = plant.partition.dates
            remedy = (
                f"the plant's series runs from {dates[0]:%Y-%m-%d} to {dates[-1]:%Y-%m-%d}, and "
                f"a day with a gap of over {LONGEST_FILLED_HOURS} hours is left out"
            )
        raise InputError(f"{about}, and covers no whole {wanted}; {remedy}")

    is_scored = _is_in(days, list(rows.values()), len(clock))
    is_wanted = np.ones(len(days), bool) if each == ALL else _split_days(plant, each, days, clock)
    is_broken = is_wanted & ~is_covered & np.array([is_logged[own].any() for own in days])
    notes = []
    if each != ALL and (is_wanted & ~is_scored).any():
        notes.append(f"It covers {is_scored.sum():,} of the {is_wanted.sum():,} {each} days.")
    if is_broken.any():
        notes.append(
            f"Gaps of over {LONGEST_FILLED_HOURS} hours leave out {is_broken.sum():,} day(s), "
            f"first {plant.partition.dates[int(is_broken.argmax())]:%Y-%m-%d}."
        )
    if each != ALL and (others := int((is_covered & ~is_wanted).sum())):
        notes.append(f"It has {others:,} other day(s), which --split {ALL} scores too.")
    return Coverage(episodes, rows, notes)


def _with_short_gaps(is_logged: Mask, step_minutes: int) -> Mask:
    is_usable = is_logged.copy()
    for first, end in runs_of(~is_logged):
        is_usable[first:end] = (end - first) * step_minutes <= 60 * LONGEST_FILLED_HOURS
    return is_usable


def _episodes(
    plant: Plant, split: str, is_covered: Mask, days: list[Rows], clock: NDArray[np.datetime64]
) -> Episodes | Runs | None:
    """The split's own, so that they keep their numbers, unless the log cuts a run short."""
    if split == ALL:
        return plant.episodes_on(is_covered, ALL)
    if not len(plant.partition.starts(split)):
        return None
    episodes = plant.episodes(split)
    if not plant.partition.is_in_runs(split):
        return episodes
    runs = [_is_in(days, [rows], len(clock)) for rows in rows_of(episodes, clock)]
    if all(is_covered[run].all() or not is_covered[run].any() for run in runs):
        return episodes
    return plant.episodes_on(is_covered & np.any(runs, axis=0), split)


def _split_days(plant: Plant, split: str, days: list[Rows], clock: NDArray[np.datetime64]) -> Mask:
    return _is_in(days, rows_of(plant.episodes(split), clock), len(clock))


def _is_in(days: list[Rows], episodes: list[Rows], all_rows: int) -> Mask:
    """For each day, whether one of the episodes holds it."""
    is_held = np.zeros(all_rows, bool)
    is_held[np.concatenate(episodes)] = True
    return is_held[[rows[len(rows) // 2] for rows in days]]


def rows_of(episodes: Episodes | Runs, clock: NDArray[np.datetime64]) -> list[Rows]:
    """Where each episode stands in the series. When clocks go back, a time comes twice."""
    found: dict[int, Rows] = {}
    order = np.argsort(clock, kind="stable")
    in_order = clock[order]
    for numbers, alike in episodes.by_length():
        for number, times in zip(numbers.tolist(), alike.wall_clock, strict=True):
            low, high = in_order.searchsorted(times[0]), in_order.searchsorted(times[0], "right")
            tries = (order[low:high, None] + np.arange(len(times))).clip(max=len(clock) - 1)
            found[number] = tries[(clock[tries] == times).sum(axis=1).argmax()]
    return [found[number] for number in sorted(found)]
