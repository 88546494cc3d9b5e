"""The measured episodes of one split."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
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

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, episode: int) -> pd.DataFrame:
        refuse_sampled(episode)
        time = pd.DatetimeIndex(self.wall_clock[episode], name="time")
        return pd.DataFrame(self.values[episode], time, list(self.names), copy=True)

    def check(self, episode: object) -> int:
        """The episode's number, if the split has it."""
        refuse_sampled(episode)
        if isinstance(episode, float | np.floating) and float(episode).is_integer():
            episode = int(episode)  # as `info` gives it
        is_whole = isinstance(episode, Integral) and not isinstance(episode, bool)
        if not is_whole or not 0 <= (number := int(str(episode))) < len(self):
            raise InputError(
                f"episode {episode!r} does not exist: the {self.split} split has "
                f"episodes 0 to {len(self) - 1}"
            )
        return number

    def subset(self, episodes: Sequence[int]) -> Episodes:
        forecasts = {name: values[episodes] for name, values in self.forecasts.items()}
        values, wall_clock = self.values[episodes], self.wall_clock[episodes]
        return Episodes(self.split, self.names, values, wall_clock, forecasts)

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
