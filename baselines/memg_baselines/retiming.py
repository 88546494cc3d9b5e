"""Showing an episode of one length to a policy that was trained on another."""

import numpy as np
from numpy.typing import ArrayLike

from memg_env import Task
from memg_env.array_types import Singles
from memg_env.observation import CLOCK

PROGRESS = CLOCK.index("episode_progress")
OTHER_SCALE = 1.25  # a stock's scale that differs by this factor has followed the episode's length


class Retiming:
    """The episode appears as a row of episodes of the trained length, and the last ends with it.

    Progress starts anew in each, and outlooks are zero beyond its end, as they were in training.
    A running total, such as emissions, appears as what it would be there at its rate so far.
    """

    def __init__(self, trained_steps: int, ratio: Singles, task: Task) -> None:
        """`ratio` turns the task's scales into the policy's."""
        self._trained_steps, self._steps, self._ratio = trained_steps, task.episode_steps, ratio
        network, first = task.network, task.layout.outlook_start
        self._lead = np.zeros(len(ratio))
        self._lead[first:] = np.arange(len(ratio) - first) % network.day_steps
        self._totals = [
            index
            for index, stock in enumerate(network.stocks.values(), len(CLOCK))
            if not stock.is_store and not 1 / OTHER_SCALE < ratio[index] < OTHER_SCALE
        ]

    def __call__(self, observation: ArrayLike) -> Singles:
        """For one observation, or a batch."""
        seen: Singles = np.asarray(observation, np.float32) * self._ratio
        step = np.round(seen[..., [PROGRESS]].astype(float) * self._steps)
        steps_left = np.minimum(
            self._trained_steps - step % self._trained_steps, self._steps - step
        )
        trained_step = self._trained_steps - steps_left
        seen[..., [PROGRESS]] = trained_step / self._trained_steps
        seen[..., self._totals] *= trained_step / np.maximum(step, 1)
        seen *= self._lead < np.maximum(steps_left, 1)
        return seen
