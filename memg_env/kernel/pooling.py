"""Turning whole observations into chosen ones; see `simulator/observation_choice.py`."""

import math

import numpy as np
from numpy import uint64

from memg_env.kernel.constants import CLOCK, LINEAR, NEARNESS
from memg_env.kernel.jit import entry, noinline
from memg_env.kernel.linear_program import Records
from memg_env.kernel.observe import compress
from memg_env.utils.array_types import Singles

# A chosen entry is the mean of `steps` whole ones from `first` on, which lies `lead` steps ahead.
BLOCK = np.dtype([("first", "u4"), ("steps", "u4"), ("lead", "u4")])
PROGRESS = CLOCK.index("episode_progress")


@entry
def pool_batch(
    blocks: Records, clock: tuple[int, int, bool], whole: Singles, chosen: Singles
) -> None:
    """Steps past the episode's end are no part of a mean. `clock` is an `EpisodeClock`."""
    episode_steps, day_steps, is_unbroken = clock
    for env in range(len(whole)):
        row = whole[env]
        progress = float(row[PROGRESS])
        steps_left = episode_steps - int(progress * episode_steps + 0.5)
        if is_unbroken:
            steps_left = int((max(progress, 1e-9) ** (-1 / NEARNESS) - 1) * day_steps + 0.5)
        for index in range(len(blocks)):
            block = blocks[index]
            first, steps = uint64(block["first"]), min(block["steps"], steps_left - block["lead"])
            if steps <= 1:
                chosen[env, index] = row[first]
                continue
            total, is_large = 0.0, False
            for step in range(steps):
                total += row[first + uint64(step)]
                is_large |= abs(row[first + uint64(step)]) > np.float32(LINEAR)
            chosen[env, index] = _large_mean(row[first:], steps) if is_large else total / steps


@noinline
def _large_mean(values: Singles, steps: int) -> float:
    """Of the values as they were before `compress`."""
    total = 0.0
    for step in range(steps):
        value = float(values[step])
        total += min(max(value, -LINEAR), LINEAR) * math.exp(max(abs(value) - LINEAR, 0.0))
    return compress(total / steps)
