"""Which split an episode's number refers to."""

from typing import TypeVar

import numpy as np

from memg_env import InputError, Plant
from memg_env.data.episodes import Episodes, Runs, refuse_sampled
from memg_env.data.splits import SPLITS

Split = TypeVar("Split", bound=str | Episodes | Runs)


def episode_or_first(
    plant: Plant, episode: int | None, split: Split | None
) -> tuple[int, Split | str]:
    """An episode's number and its split. Without a number, it is the first of the split or of test.

    With a number, the split may be left out only where every split holds the same episodes. An env
    plays "train" by default and a benchmark "test", so no default would suit both.
    """
    number = 0 if episode is None else episode
    if split is not None:
        return number, split
    if episode is None and len(plant.partition.starts("test")):
        return 0, "test"
    return number, _only_split(plant, number)


def _only_split(plant: Plant, episode: int) -> str:
    refuse_sampled(episode)
    starts = {name: plant.partition.starts(name) for name in SPLITS}
    starts = {name: days for name, days in starts.items() if len(days)}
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
