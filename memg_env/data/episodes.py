"""The measured episodes of one split."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


@dataclass(frozen=True, eq=False)
class Episodes:
    """A sequence of episodes; `episodes[k]` is a table of episode k's inputs."""

    split: str
    names: tuple[str, ...]
    values: Floats  # [episode, step, input]
    wall_clock: NDArray[np.datetime64]  # [episode, step]
    # The plant's own day-ahead forecasts of some inputs, each [episode, step].
    forecasts: dict[str, Floats] = field(default_factory=dict)
    # [episode]: the steps by which it begins later than a day of the table, after a clock change.
    late_steps: NDArray[np.intp] | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def lengths(self) -> NDArray[np.intp]:
        """The steps of each episode."""
        return np.full(*self.wall_clock.shape)

    def by_length(self) -> list[tuple[NDArray[np.intp], Episodes]]:
        """Those of each length, after their numbers."""
        return [(np.arange(len(self)), self)]

    def __getitem__(self, episode: int) -> pd.DataFrame:
        refuse_sampled(episode)
        time = pd.DatetimeIndex(self.wall_clock[episode], name="time")
        return pd.DataFrame(self.values[episode], time, list(self.names), copy=True)

    def check(self, episode: object) -> int:
        """The episode's number, if the split has it."""
        return _checked_number(episode, self.split, len(self))

    def subset(self, episodes: Sequence[int]) -> Episodes:
        forecasts = {name: values[episodes] for name, values in self.forecasts.items()}
        values, wall_clock = self.values[episodes], self.wall_clock[episodes]
        late_steps = None if self.late_steps is None else self.late_steps[episodes]
        return Episodes(self.split, self.names, values, wall_clock, forecasts, late_steps)

    def joined(self, runs: NDArray[np.intp]) -> Episodes:
        """One episode for each row of `runs`, made of those that it lists, end to end."""
        shape = len(runs), runs.shape[1] * self.wall_clock.shape[1]
        forecasts = {name: values[runs].reshape(shape) for name, values in self.forecasts.items()}
        values = self.values[runs].reshape(*shape, len(self.names))
        wall_clock = self.wall_clock[runs].reshape(shape)
        return Episodes(self.split, self.names, values, wall_clock, forecasts)

    def select(self, names: tuple[str, ...]) -> Floats:
        return self.values[..., [self.names.index(name) for name in names]]

    def select_forecasts(self, names: tuple[str, ...]) -> Floats:
        """[episode, step, name]"""
        selected = np.empty((*self.wall_clock.shape, len(names)))
        for index, name in enumerate(names):
            if np.shape(self.forecasts.get(name, ())) != self.wall_clock.shape:
                raise InputError(
                    f"the plant has its own forecast of {name}, and these episodes lack it; take "
                    "them from `plant.episodes(…).subset(…)`, or give them `forecasts`"
                )
            selected[..., index] = self.forecasts[name]
        return selected


@dataclass(frozen=True, eq=False)
class Runs:
    """Like `Episodes`, for the runs of an unbroken plant where those differ in length."""

    groups: tuple[tuple[NDArray[np.intp], Episodes], ...]  # as `by_length` gives them

    @staticmethod
    def of(groups: Sequence[tuple[NDArray[np.intp], Episodes]]) -> Episodes | Runs:
        return groups[0][1] if len(groups) == 1 else Runs(tuple(groups))

    @property
    def split(self) -> str:
        return self.groups[0][1].split

    @property
    def names(self) -> tuple[str, ...]:
        return self.groups[0][1].names

    @cached_property
    def lengths(self) -> NDArray[np.intp]:
        lengths = np.empty(len(self), np.intp)
        for numbers, episodes in self.groups:
            lengths[numbers] = episodes.lengths
        return lengths

    def by_length(self) -> list[tuple[NDArray[np.intp], Episodes]]:
        return list(self.groups)

    def __len__(self) -> int:
        return sum(len(numbers) for numbers, _ in self.groups)

    def __getitem__(self, episode: int) -> pd.DataFrame:
        refuse_sampled(episode)
        alike, place = locate(self, range(len(self))[episode])
        return alike[place]

    def check(self, episode: object) -> int:
        return _checked_number(episode, self.split, len(self))

    def subset(self, episodes: Sequence[int]) -> Episodes | Runs:
        chosen, groups = np.arange(len(self))[list(episodes)], []
        for numbers, own in self.groups:
            if len(places := np.flatnonzero(np.isin(chosen, numbers))):
                groups.append((places, own.subset(numbers.searchsorted(chosen[places]).tolist())))
        return Runs.of(groups)


def renamed(episodes: Episodes | Runs, split: str) -> Episodes | Runs:
    return Runs.of([(own, replace(alike, split=split)) for own, alike in episodes.by_length()])


def locate(episodes: Episodes | Runs, episode: int) -> tuple[Episodes, int]:
    """Those that are as long as this one, and its number among them."""
    numbers, alike = next(group for group in episodes.by_length() if episode in group[0])
    return alike, int(numbers.searchsorted(episode))


def _checked_number(episode: object, split: str, count: int) -> int:
    refuse_sampled(episode)
    if isinstance(episode, float | np.floating) and float(episode).is_integer():
        episode = int(episode)  # as `info` gives it
    is_whole = isinstance(episode, Integral) and not isinstance(episode, bool)
    if not is_whole or not 0 <= (number := int(str(episode))) < count:
        raise InputError(
            f"episode {episode!r} does not exist: the {split} split has episodes 0 to {count - 1}"
        )
    return number


def refuse_sampled(episode: object) -> None:
    """An env's `episode_index` is −1 − k if the episode was sampled on measured episode k."""
    if isinstance(episode, Real) and episode < 0:
        raise InputError(
            f"episode {episode} does not exist: numbers start at 0. A negative `episode_index` "
            "marks a sampled episode, which no split holds. To play it again, reuse its seed; for "
            "its optimum, play it to its end and give the oracle the env's `episode_table()`"
        )


def middle_dates(wall_clock: NDArray[np.datetime64]) -> pd.DatetimeIndex:
    """The date that each block of 24 hours, [day, step], counts as."""
    return pd.DatetimeIndex(wall_clock[:, (wall_clock.shape[1] - 1) // 2]).normalize()


def day_dates(wall_clock: NDArray[np.datetime64], day_steps: int) -> pd.DatetimeIndex:
    """Likewise for each day of each episode, [episode, step]. The last day may be shorter."""
    steps = wall_clock.shape[1]
    middles = (np.arange(0, steps, day_steps) + (day_steps - 1) // 2).clip(max=steps - 1)
    return pd.DatetimeIndex(wall_clock[:, middles].ravel()).normalize()
