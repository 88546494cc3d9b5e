"""How an agent's output becomes an action: as it is, through a dead band, or from a number."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

MAX_CHOICES = 100_000


def apply_dead_band(actions: NDArray[np.floating], width: float) -> NDArray[np.floating]:
    """Within ±width the action is 0; the rest is stretched, so that no action is lost."""
    return (actions - np.minimum(np.maximum(actions, -width), width)) / (1 - width)


@dataclass(frozen=True)
class ActionGrid:
    """Numbers every combination of `levels` evenly spaced actions. Choice 0 is idle."""

    two_sided: Sequence[bool]  # an action with one side keeps only its levels from 0 up
    levels: int

    def __post_init__(self) -> None:
        if not isinstance(self.levels, int) or self.levels < 3 or self.levels % 2 == 0:
            raise InputError(f"action_levels: should be 3, 5, 7 and so on, not {self.levels!r}")
        if self.size > MAX_CHOICES:
            raise InputError(
                f"action_levels: {self.levels} levels of {len(self.two_sided)} actions make "
                f"{self.size:,} choices, and the limit is {MAX_CHOICES:,}"
            )

    @property
    def _counts(self) -> list[int]:
        return [self.levels if both else self.levels // 2 + 1 for both in self.two_sided]

    @property
    def size(self) -> int:
        return math.prod(self._counts)

    def actions(self, choices: ArrayLike) -> Floats:
        numbers = np.asarray(choices)
        if numbers.dtype.kind not in "iu" or ((numbers < 0) | (numbers >= self.size)).any():
            raise InputError(
                f"a discrete action is an integer from 0 to {self.size - 1}, not {choices!r:.80}"
            )
        digits = np.stack(np.unravel_index(numbers, self._counts), axis=-1)
        half = self.levels // 2
        return np.where(digits <= half, digits, half - digits) / half
