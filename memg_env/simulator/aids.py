"""The simulator with the options that help an agent learn. None of them changes a cost."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from gymnasium.spaces import Discrete, Space
from numpy.typing import ArrayLike, NDArray

from memg_env.agent.actions import apply_dead_band
from memg_env.plant import Plant
from memg_env.simulator.initial_stocks import InitialStocks
from memg_env.simulator.saved import Origin, origin_of
from memg_env.simulator.simulator import Simulator
from memg_env.simulator.stateful import StatefulSimulator
from memg_env.simulator.typical_prices import typical_stock_prices
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError

Reward = Literal["cost", "saving", "shaped"]


class AidedSimulator(StatefulSimulator):
    def __init__(
        self,
        plant: Plant,
        count: int,
        *,
        reward: Reward,
        dead_band: float,
        action_levels: int | None,
        initial_stocks: InitialStocks = None,
        **options: Any,
    ) -> None:
        if reward not in ("cost", "saving", "shaped"):
            raise InputError(f"reward: should be 'cost', 'saving' or 'shaped', not {reward!r}")
        if not 0 <= dead_band < 1:
            raise InputError(f"dead_band: should be from 0 to below 1, not {dead_band!r}")
        if dead_band and action_levels is not None:
            raise InputError("dead_band: discrete actions have an exact 0, and need none")
        super().__init__(plant, count, initial_stocks=initial_stocks, **options)
        self.reward = reward
        self._dead_band = float(dead_band)
        self._grid = None if action_levels is None else self.task.action_grid(action_levels)
        self._no_baseline = np.zeros(count)
        self._idle = None
        self._worth = (
            typical_stock_prices(plant.task(self.task.control)) if reward == "shaped" else None
        )
        self._potential = np.zeros(count)
        if reward != "cost":
            options |= {"forecaster": None, "control": None}  # a zero would turn those units off
            self._idle = Simulator(plant, count, inputs_of=self, **options)

    @property
    def action_space(self) -> Space[Any]:
        space: Any = self.task.action_space if self._grid is None else Discrete(self._grid.size)
        # Libraries save the space with a model, which can so be checked and played as trained.
        space.memg_interface = self.task.interface | {
            "dead_band": self._dead_band,
            "action_levels": self._grid and self._grid.levels,
        }
        if self._forecaster is not None:
            space.memg_interface["forecaster_class"] = type(self._forecaster).__name__
        return space

    def _begin(self, chosen: NDArray[np.int64]) -> Singles:
        observations = super()._begin(chosen)
        if self._idle is not None:
            for name in self.state._fields:
                if name != "actions":
                    getattr(self._idle.state, name)[:] = getattr(self.state, name)
            self._idle.step_index, self._idle.is_half_done = 0, False
        self._potential[:] = 0.0
        return observations

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        self._potential = np.array(self._potential)  # its own, and writable
        if self._idle is not None:  # unpickling has parted them
            self._idle.share_inputs(self)

    @cached_property
    def origin(self) -> Origin:
        return origin_of(self)

    @cached_property
    def moving(self) -> list[NDArray[Any]]:
        """The arrays that one step hands to the next."""
        state = self.state
        arrays: list[Any] = [state.stocks, state.anomaly_sums, state.basis, state.inverse]
        if self._idle is not None:
            idle = self._idle.state
            arrays += [idle.stocks, idle.basis, idle.inverse, self._potential]
        return arrays

    def resume_at(self, step: int) -> None:
        if (idle := self._idle) is not None:
            idle.state.episode[:] = self.state.episode
            idle.step_index, idle.is_half_done = step, False
        super().resume_at(step)

    def act(self, actions: ArrayLike, shape: tuple[int, ...]) -> tuple[Singles, Floats]:
        """Step, and return the observations and each env's baseline: reward = baseline − cost."""
        if self._grid is not None:
            actions = self._grid.actions(actions)
        elif self._dead_band:
            actions = apply_dead_band(self.as_actions(actions, shape), self._dead_band)
        observations = self._advance(actions, shape)
        baseline = self._no_baseline if self._idle is None else self._step_idle(self._idle)
        if self.start is not None and self.step_index == self.steps:
            self.state.outcome[0] += (unearned := self.unearned(self.start))
            baseline = baseline if self._idle is None else baseline + unearned
        self.is_half_done = False
        return observations, baseline

    def _step_idle(self, idle: Simulator) -> Floats:
        idle.step(idle.state.actions, idle.state.actions.shape)  # which stay 0
        baseline = idle.state.outcome[0]
        if self._worth is not None:
            # Zero at both ends of the episode, so that the rewards still add up to the saving.
            # A matrix product would round differently in batches of different sizes.
            potential = ((self.state.stocks - idle.state.stocks) * self._worth).sum(axis=1)
            potential *= self.step_index < self.steps
            baseline = baseline + potential - self._potential
            self._potential[:] = potential
        return baseline
