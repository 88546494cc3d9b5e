"""From what an agent gives to the kernel's actions, under `action_levels` and `dead_band`."""

from typing import Any

import numpy as np
from gymnasium.spaces import Discrete, Space
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.actions import apply_dead_band
from memg_env.agent.task import Task
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


class ActionDecoder:
    def __init__(self, task: Task, config: EnvConfig, batch_shape: tuple[int, ...]) -> None:
        """`batch_shape` is empty for a single env."""
        self._task = task
        self._shape = (*batch_shape, len(task.action_names))
        self._dead_band = config.dead_band
        levels = config.action_levels
        self._grid = None if levels is None else task.action_grid(levels)

    @property
    def space(self) -> Space[Any]:
        """Of one env."""
        return self._task.action_space if self._grid is None else Discrete(self._grid.size)

    def decode(self, given: ArrayLike) -> NDArray[np.floating]:
        """An entry for each action of each env. The kernel finds those that are not finite."""
        if self._dead_band:
            return apply_dead_band(self._as_array(given), self._dead_band)
        if self._grid is not None:
            given = self._grid.actions(given)
        if type(given) is np.ndarray and given.shape == self._shape and given.dtype.kind == "f":
            return given
        return self._as_array(given)

    def slope(self, given: ArrayLike) -> Floats | None:
        """The derivative of `decode`, entry by entry. None if it is 1."""
        if not self._dead_band:
            return None
        return (np.abs(given) >= self._dead_band) / (1 - self._dead_band)

    def check_finite(self, actions: NDArray[np.floating]) -> None:
        """`actions` are decoded, as [env, action]."""
        if np.isfinite(actions).all():
            return
        env, entry = np.argwhere(~np.isfinite(actions))[0]
        value = "NaN" if np.isnan(actions[env, entry]) else "infinite"
        where = f" of env {env}" if len(actions) > 1 else ""
        raise InputError(
            f"action[{entry}] ({self._task.action_names[entry]}){where} is {value}; "
            "actions must be finite"
        )

    def _as_array(self, given: ArrayLike) -> Floats:
        try:
            array = np.asarray(given)
            if array.dtype.kind not in "fiub":
                raise TypeError
        except (TypeError, ValueError):
            raise InputError(f"an action is an array of numbers, not {given!r:.80}") from None
        if array.shape != self._shape:
            raise InputError(
                f"the action has shape {array.shape}, but needs shape {self._shape}: "
                f"an entry for each of {', '.join(self._task.action_names)}"
            )
        return array.astype(float)
