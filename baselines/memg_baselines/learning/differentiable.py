"""A batch of plants whose costs torch can differentiate."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from memg_env import InputError, MicrogridVectorEnv
from memg_env.agent.observation import BOUND, CLOCK, LINEAR
from memg_env.plant.file import Plants
from memg_env.utils.array_types import Floats

FIXED_OPTIONS = {
    "reward": "a step returns the costs themselves",
    "autoreset_mode": "call reset() after each episode",
    "differentiable": "it always is",
}
LARGEST_SHOWN = LINEAR * np.exp(BOUND - LINEAR)  # a scaled stock above it is observed as BOUND


class DifferentiableEnv:
    """A batch of plants on torch tensors, whose costs can be differentiated by the actions.

    On/off decisions are held fixed in the derivative.

    ## Arguments
    - `plant`: a `Plant`, a name or a path; or a list or family of plants with one structure.
    - `num_envs`: how many envs step together.
    - `options`: any others of `MicrogridVectorEnv`, but for `reward`, `autoreset_mode`,
      `action_levels` and `differentiable`.

    ## Attributes
    - `batch`: the `MicrogridVectorEnv` inside. Step and reset it only through this env.
    - `task`: its task, or with several plants the first one's. It has the present run's length.
    """

    def __init__(self, plant: Plants, num_envs: int = 1, **options: Any) -> None:
        for name in FIXED_OPTIONS.keys() & options.keys():
            raise InputError(f"{name}: a DifferentiableEnv takes none; {FIXED_OPTIONS[name]}")
        self.batch = MicrogridVectorEnv(
            plant, num_envs, differentiable=True, autoreset_mode=AutoresetMode.DISABLED, **options
        )
        self.task = self.batch.tasks[0]
        self._parts = _Parts(self.batch)
        self._stocks: Tensor | None = None  # through it, each step's graph hangs on the last
        self._moves = 0  # of the batch, when it had those stocks

    def reset(
        self, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> Tensor:
        """Begin an episode, with `seed` and `options` as in the batch. Returns [env, entry].

        The graphs of earlier episodes stay valid.
        """
        observations, _ = self.batch.reset(seed=seed, options=options)
        if self._parts.simulators != self.batch.simulators:  # runs of another length
            self.task, self._parts = self.batch.tasks[0], _Parts(self.batch)
        self.detach()
        return torch.from_numpy(observations)

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor, bool]:
        """Apply `actions`, [env, action]. Returns observations, costs and whether it is over.

        The costs, [env], and the stocks' entries of the observations carry gradients to these and
        all earlier actions. The costs are float32, or float64 if the actions are.
        """
        if not isinstance(actions, Tensor) or not actions.is_floating_point():
            raise InputError(f"actions: should be a tensor of floats, not {actions!r:.80}")
        if actions.device.type != "cpu":
            raise InputError(f"actions: are on {actions.device}; pass actions.cpu()")
        first, tape = self._parts.simulators[0], self._parts.tapes[0]
        if self._stocks is not None and tape.moves != self._moves:
            raise InputError("the batch was moved on its own; call reset() or detach() first")
        observations, costs, stocks = _Step.apply(self._parts, actions, self._stocks)  # type: ignore[no-untyped-call]
        self._stocks = stocks if stocks.requires_grad else None
        self._moves = tape.moves
        return observations, costs, first.step_index == first.steps

    def detach(self) -> None:
        """Cut the graph here: later costs carry no gradient to the actions so far.

        Observations that you hold still do, so go on with `observations.detach()`.
        """
        self._stocks = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stocks": None}  # a copy has no part in the graph


class _Parts:
    """A batch's simulators, one for each plant. It holds no tensor, so a graph may hold it."""

    def __init__(self, batch: MicrogridVectorEnv) -> None:
        self.batch = batch
        self.simulators = batch.simulators
        self.tapes = [each.tape for each in self.simulators if each.tape is not None]
        ends = accumulate((each.count for each in self.simulators), initial=0)
        self.slices = [slice(first, end) for first, end in pairwise(ends)]
        firsts, layout = self.simulators[0].observer.shown_entries, batch.tasks[0].layout
        self._entries = np.flatnonzero((firsts >= len(CLOCK)) & (firsts < layout.outlook_start))
        self._shown = firsts[self._entries] - len(CLOCK)  # the stocks that those entries show
        self._scales = np.array([task.layout.stock_scales[self._shown] for task in batch.tasks])

    def add_observed(self, by_stocks: Floats, by_observations: Tensor, stocks: Floats) -> None:
        """Pass the slopes of the stocks' entries on to the stocks."""
        size = np.abs(stocks[:, self._shown] / self._scales)
        slope = LINEAR / np.maximum(size, LINEAR) * (size < LARGEST_SHOWN) / self._scales
        by_stocks[:, self._shown] += by_observations.numpy()[:, self._entries] * slope


class _Step(torch.autograd.Function):
    """It takes its step off the tape, so that the step is freed with the graph."""

    @staticmethod
    def forward(
        ctx: Any, parts: _Parts, actions: Tensor, initial_stocks: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        is_double = actions.dtype == torch.float64
        given = actions if is_double or actions.dtype == torch.float32 else actions.float()
        observations, *_, infos = parts.batch.step(given.numpy(force=True))
        ctx.parts, ctx.steps = parts, [tape.steps.pop() for tape in parts.tapes]
        ctx.stocks = np.concatenate([simulator.state.stocks for simulator in parts.simulators])
        ctx.shape = actions.shape
        ctx.set_materialize_grads(False)
        costs = infos["cost"] if is_double else infos["cost"].astype(np.float32)
        return torch.from_numpy(observations), torch.from_numpy(costs), torch.from_numpy(ctx.stocks)

    @staticmethod
    def backward(
        ctx: Any, by_observations: Tensor | None, by_costs: Tensor | None, by_next: Tensor | None
    ) -> tuple[None, Tensor, Tensor | None]:
        if torch.is_grad_enabled():
            raise InputError("create_graph: a DifferentiableEnv has no second derivatives")
        parts: _Parts = ctx.parts
        by_stocks = np.zeros(ctx.stocks.shape) if by_next is None else by_next.numpy().copy()
        if by_observations is not None:
            parts.add_observed(by_stocks, by_observations, ctx.stocks)
        by_cost = np.zeros(len(by_stocks)) if by_costs is None else by_costs.numpy().astype(float)
        by_actions = np.empty(ctx.shape)
        for tape, step, envs in zip(parts.tapes, ctx.steps, parts.slices, strict=True):
            tape.step_back(step, by_cost[envs], by_stocks[envs], by_actions[envs])
        by_initial_stocks = torch.from_numpy(by_stocks) if ctx.needs_input_grad[2] else None
        return None, torch.from_numpy(by_actions), by_initial_stocks
