"""Which split an episode's number refers to."""

from typing import TypeVar

import numpy as np

from memg_env import InputError, Plant
from memg_env.data.episodes import Episodes, refuse_sampled
from memg_env.data.splits import SPLITS

Split = TypeVar("Split", bound=str | Episodes)


def split_of(plant: Plant, episode: int, split: Split | None) -> Split | str:
    """The given split. It may be left out only where every split holds the same episodes.

    An env plays "train" by default and a benchmark "test", so no default would suit both.
    """
    if split is not None:
        return split
    refuse_sampled(episode)
    starts = {name: days for name in SPLITS if len(days := plant.partition.starts(name))}
    last = next(reversed(starts), "test")
    if all(np.array_equal(days, starts[last]) for days in starts.values()):
        return last
    dates = [
        f"{plant.partition.dates[days[int(episode)]]:%Y-%m-%d} in {name}"
        if episode in range(len(days))
        else f"missing from {name}"
        for name, days in starts.items()
    ]
    raise InputError(
        f"split: {plant.name} numbers each split's episodes from 0, and episode {episode!r} is "
        f'{", ".join(dates)}. Name the split, as in split="{last}" or --split {last}; '
        "an env plays train unless it is given another"
    )


def episode_or_first(plant: Plant, episode: int | None, split: str | None) -> tuple[int, str]:
    """For a report that names its episode: without a number, the first of the split or of test."""
    if episode is None:
        return 0, split or "test"
    return episode, split_of(plant, episode, split)
