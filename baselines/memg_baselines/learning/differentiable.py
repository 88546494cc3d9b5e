"""A batch of plants whose costs torch can differentiate."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import torch
from gymnasium.vector import AutoresetMode
from torch import Tensor

from memg_env import InputError, MicrogridVectorEnv
from memg_env.array_types import Floats
from memg_env.observation import BOUND, CLOCK, LINEAR
from memg_env.plant.file import Plants
from memg_env.simulator.derivatives import DifferentiableSimulator, Step

FIXED_OPTIONS = {
    "reward": "a step returns the costs themselves",
    "autoreset_mode": "call reset() after each episode",
    "differentiable": "it always is",
}
LARGEST_SHOWN = LINEAR * np.exp(BOUND - LINEAR)  # a scaled stock above it is observed as BOUND


class DifferentiableEnv:
    """`num_envs` plants in lockstep, on tensors. On/off decisions are held fixed.

    `plant` and `options` are those of `MicrogridVectorEnv`, but for `reward`, `autoreset_mode` and
    `action_levels`. That env is `batch`; step and reset it only through this one. `task` is its
    task, or with several plants the first one's.
    """

    def __init__(self, plant: Plants, num_envs: int = 1, **options: Any) -> None:
        for name in FIXED_OPTIONS.keys() & options.keys():
            raise InputError(f"{name}: a DifferentiableEnv takes none; {FIXED_OPTIONS[name]}")
        self.batch = MicrogridVectorEnv(
            plant, num_envs, differentiable=True, autoreset_mode=AutoresetMode.DISABLED, **options
        )
        self.task = self.batch.tasks[0]
        parts = getattr(self.batch, "_parts", [self.batch])
        self._simulators = [cast(DifferentiableSimulator, part._simulator) for part in parts]
        self._slices = getattr(self.batch, "_slices", [slice(None)])
        chosen, layout = parts[0]._chosen, self.task.layout
        firsts = np.arange(len(layout.names)) if chosen is None else chosen.choice.firsts
        self._entries = np.flatnonzero((firsts >= len(CLOCK)) & (firsts < layout.outlook_start))
        self._shown = firsts[self._entries] - len(CLOCK)  # the stocks that those entries show
        self._scales = np.array([t.layout.stock_scales[self._shown] for t in self.batch.tasks])
        self._stocks: Tensor | None = None  # through it, each step's graph hangs on the last
        self._last: Step | None = None

    def reset(
        self, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> Tensor:
        """Begin an episode, with `seed` and `options` as in the batch. Returns [env, entry].

        The graphs of earlier episodes stay valid.
        """
        observations, _ = self.batch.reset(seed=seed, options=options)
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
        first = self._simulators[0]
        if self._stocks is not None and (not first.tape or first.tape[-1] is not self._last):
            raise InputError("the batch was moved on its own; call reset() or detach() first")
        observations, costs, stocks = _Step.apply(self, actions, self._stocks)  # type: ignore[no-untyped-call]
        self._stocks, self._last = stocks if stocks.requires_grad else None, first.tape[-1]
        return observations, costs, first.step_index == first.steps

    def detach(self) -> None:
        """Cut the graph here: later costs carry no gradient to the actions so far.

        Observations that you hold still do, so go on with `observations.detach()`.
        """
        self._stocks = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stocks": None}  # a copy has no part in the graph

    def _by_observed(self, by_observations: Tensor, stocks: Floats) -> Floats:
        """The slopes of the shown stocks, from those of their entries."""
        size = np.abs(stocks[:, self._shown] / self._scales)
        slope = LINEAR / np.maximum(size, LINEAR) * (size < LARGEST_SHOWN) / self._scales
        return by_observations.numpy()[:, self._entries] * slope


class _Step(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, env: DifferentiableEnv, actions: Tensor, opening: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        observations, *_, infos = env.batch.step(actions.detach().double().numpy())
        for simulator in env._simulators:
            del simulator.tape[:-1]  # the graph keeps what it needs, and frees it
        ctx.env, ctx.steps = env, [simulator.tape[-1] for simulator in env._simulators]
        ctx.stocks = np.concatenate([simulator.state.stocks for simulator in env._simulators])
        ctx.shape = actions.shape
        ctx.set_materialize_grads(False)
        costs = infos["cost"] if actions.dtype == torch.float64 else infos["cost"].astype("f4")
        return torch.from_numpy(observations), torch.from_numpy(costs), torch.from_numpy(ctx.stocks)

    @staticmethod
    def backward(
        ctx: Any, by_observations: Tensor | None, by_costs: Tensor | None, by_next: Tensor | None
    ) -> tuple[None, Tensor, Tensor | None]:
        if torch.is_grad_enabled():
            raise InputError("create_graph: a DifferentiableEnv has no second derivatives")
        env: DifferentiableEnv = ctx.env
        by_stocks = np.zeros(ctx.stocks.shape) if by_next is None else by_next.numpy().copy()
        if by_observations is not None:
            by_stocks[:, env._shown] += env._by_observed(by_observations, ctx.stocks)
        by_cost = np.zeros(len(by_stocks)) if by_costs is None else by_costs.numpy().astype(float)
        by_actions = np.empty(ctx.shape)
        for simulator, step, envs in zip(env._simulators, ctx.steps, env._slices, strict=True):
            simulator.step_back(step, by_cost[envs], by_stocks[envs], by_actions[envs])
        by_opening = torch.from_numpy(by_stocks) if ctx.needs_input_grad[2:] == (True,) else None
        return None, torch.from_numpy(by_actions), by_opening
