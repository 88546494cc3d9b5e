"""The three rewards, from the cost that the kernel has just written. None changes a cost.

Each follows the arrays of a simulator's state, from `bind` on.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.kernel.batch import step_batch
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.prices import typical_stock_prices
from memg_env.simulator.program import build_program, new_state
from memg_env.simulator.threads import bind
from memg_env.utils.array_types import Floats

Rewards = Any  # an array of [env], or a single env's scalar


class CostReward:
    """reward = −cost."""

    def __init__(self, count: int | None) -> None:
        """A single env has the count None. Its reward is a scalar, which is much quicker."""
        self._count = count or 1
        self._envs = 0 if count is None else slice(None)

    def bind(self, split: SplitArrays, observer: Observer, state: State, threads: int) -> None:
        self._state = state
        self._cost = state.outcome[0]
        self._zero = np.zeros(self._count)[self._envs]

    @property
    def carried(self) -> list[NDArray[Any]]:
        """Its own arrays that one step hands to the next, which a saved state holds."""
        return []

    def reset(self) -> None:
        """Once the state is that of an episode's start."""

    def of_step(self, step: int) -> Rewards:
        """Once the state has taken this step."""
        return self._zero - self._cost[self._envs]


class SavingReward(CostReward):
    """reward = idle cost − cost. An idle twin of each env plays the same series."""

    def __init__(self, idle_task: Task, count: int | None) -> None:
        """`idle_task` has no further `control`, since a zero would turn those units off."""
        super().__init__(count)
        self._network = idle_task.network
        self._observation_size = len(idle_task.observation_names)
        self._idle = new_state(self._network, self._count, record=False, steps=1)

    def bind(self, split: SplitArrays, observer: Observer, state: State, threads: int) -> None:
        super().bind(split, observer, state, threads)
        shared: dict[str, Any] = {
            "episode": state.episode,
            "inputs": state.inputs,
            "start": state.start,
        }
        own = {n: np.array(each) for n, each in self._idle._asdict().items() if n not in shared}
        self._idle = State(**own, **shared)
        self._unread = np.empty((self._count, self._observation_size), np.float32)
        played = [
            (build_program(self._network), split, observer, self._idle) for _ in range(threads)
        ]
        self._step_idle = bind(step_batch, played, self._count, 0, self._unread)

    @property
    def carried(self) -> list[NDArray[Any]]:
        return [self._idle.stocks, self._idle.lent, self._idle.basis, self._idle.inverse]

    def reset(self) -> None:
        idle, state = self._idle, self._state
        idle.stocks[:] = state.stocks
        idle.basis[:] = state.basis
        idle.inverse[:] = state.inverse

    def of_step(self, step: int) -> Rewards:
        return self._idle_cost(step)[self._envs] - self._cost[self._envs]

    def _idle_cost(self, step: int) -> Floats:
        if self._step_idle(step, self._unread):
            raise RuntimeError(f"step {step} could not be balanced; please report this")
        return self._idle.outcome[0]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_step_idle": None, "_unread": None}  # `bind` makes them again


class ShapedReward(SavingReward):
    """The saving, with potential-based shaping (Ng, Harada and Russell, 1999):

        reward = idle cost − cost + Φ(next) − Φ(now),   Φ = Σ typical price · (level − idle level)

    Φ is 0 at both ends of an episode, so the rewards still add up to the saving.
    """

    def __init__(self, idle_task: Task, count: int | None, stock_prices: Floats) -> None:
        super().__init__(idle_task, count)
        self._stock_prices = stock_prices
        self._potential = np.zeros(self._count)

    def bind(self, split: SplitArrays, observer: Observer, state: State, threads: int) -> None:
        super().bind(split, observer, state, threads)
        self._potential = np.array(self._potential)  # an unpickled one may be read-only

    @property
    def carried(self) -> list[NDArray[Any]]:
        return [*super().carried, self._potential]

    def reset(self) -> None:
        super().reset()
        self._potential[:] = 0.0

    def of_step(self, step: int) -> Rewards:
        idle_cost = self._idle_cost(step)
        # A matrix product would round differently in batches of different sizes.
        potential = ((self._state.stocks - self._idle.stocks) * self._stock_prices).sum(axis=1)
        potential *= step + 1 < self._network.episode_steps
        rewards = idle_cost + potential - self._potential - self._cost
        self._potential[:] = potential
        return rewards[self._envs]


def make_reward(config: EnvConfig, task: Task, idle_task: Task, count: int | None) -> CostReward:
    if config.reward == "cost":
        return CostReward(count)
    if config.reward == "saving":
        return SavingReward(idle_task, count)
    return ShapedReward(idle_task, count, typical_stock_prices(task))
