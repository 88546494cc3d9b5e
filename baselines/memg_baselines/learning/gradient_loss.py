"""Playing the next steps of a batch with noise, as a loss whose gradient lowers the cost."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softshrink

from memg_baselines.learning.differentiable import DifferentiableEnv
from memg_baselines.learning.gradient_prices import Compressor
from memg_baselines.learning.recipes import DEAD_BAND
from memg_env import Plant, Task
from memg_env.envs.batch import envs_of_each
from memg_env.model.network import Network
from memg_env.simulator.prices import typical_stock_prices

# The noise's deviation, at the start of a run and at its end. It smooths the cost's kinks.
NOISE = (0.1, 0.01)
DISCRETE_NOISE = (0.3, 0.1)
NOISE_BESIDE_DISCRETE = (0.05, 0.01)  # on the other actions of such a plant
# Beyond its range an action has no derivative, so outputs are kept where noise can bring them back.
OVERSHOOT_MARGIN = 0.1
OVERSHOOT_PRICE = 0.01
# A request that cannot be met, as to an empty store, has no derivative either. It is pulled to 0.
PULL = 0.003
NO_SLOPE = 1e-7  # of the weighted cost, whose size is about 1


class WindowLoss:
    """A batch of envs that is played window by window, each giving one loss."""

    def __init__(
        self,
        plants: Sequence[Plant],
        weights: Sequence[float],
        envs: int,
        window_steps: int,
        options: Mapping[str, Any],
    ) -> None:
        """Each plant's costs are multiplied by its weight. `options` are the env's."""
        batch = plants if len(plants) > 1 else plants[0]
        self._env = DifferentiableEnv(batch, envs, threads=1, **options)
        counts = envs_of_each(len(plants), envs)
        firsts = np.cumsum([0, *counts[:-1]])
        tasks = [self._env.batch.tasks[first] for first in firsts]
        network = tasks[0].network
        self._window_steps, self._episode_steps = window_steps, network.episode_steps
        self._weights = torch.tensor(np.repeat(weights, counts))
        self._discrete = DiscreteActions(network)
        self._lowest = torch.tensor([-1.0 * action.is_two_sided for action in network.actions])
        self._lowest[self._discrete.entries] = -1  # so that "off" can lie beyond the noise
        if window_steps < network.episode_steps:
            prices = [_entry_prices(task) for task in tasks]
            self._entry_prices = torch.tensor(np.repeat(prices, counts, axis=0))
        # With discrete actions, two envs play one episode, and differ only in their noise on those.
        self._twins = np.arange(envs)
        if self._discrete.entries:
            for first, count in zip(firsts, counts, strict=True):
                neighbours = (np.arange(count) ^ 1).clip(max=count - 1)
                self._twins[first : first + count] = first + neighbours
        self._leaders = np.minimum(np.arange(envs), self._twins)

    def begin_episodes(self) -> None:
        seeds = torch.randint(2**62, self._leaders.shape).numpy()[self._leaders]
        self._observations = self._env.reset(seed=seeds.tolist())
        self._steps_left = self._episode_steps

    def of_next_window(self, actor: torch.nn.Sequential, progress: float) -> Tensor:
        """`progress` through the run is from 0 to 1."""
        steps = min(self._window_steps, self._steps_left)
        entries = self._discrete.entries
        schedules = NOISE_BESIDE_DISCRETE if entries else NOISE, DISCRETE_NOISE
        deviation, discrete_deviation = (a + progress * (b - a) for a, b in schedules)
        draws = torch.randn(steps, len(self._twins), len(self._lowest))
        noise = deviation * draws[:, self._leaders]
        noise[..., entries] = discrete_deviation * draws[..., entries]
        # Days of spikes weigh less, or they would drown all others. Only known prices set that.
        weights = (
            actor[0].spike_weights(self._observations) if isinstance(actor[0], Compressor) else 1
        )
        outputs, costs = self._play(actor, noise)
        costs = costs * weights
        loss = costs.sum()
        if entries:
            to_go = costs.detach().flip(0).cumsum(0).flip(0)
            log_probabilities = self._discrete.log_probability(
                outputs, outputs.detach() + noise, discrete_deviation
            )
            loss = loss + ((to_go - to_go[:, self._twins]) * log_probabilities).sum()
        reach = 1 + OVERSHOOT_MARGIN
        overshoot = outputs - outputs.detach().clamp(self._lowest * reach, torch.tensor(reach))
        return loss + OVERSHOOT_PRICE * overshoot.square().sum()

    def _play(self, actor: torch.nn.Module, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The actor's outputs and the weighted costs, by step and env."""
        observations, outputs, costs = self._observations, [], []
        for each in noise:
            outputs.append(actor(observations))
            actions = softshrink(outputs[-1] + each, DEAD_BAND) / (1 - DEAD_BAND)
            pulled = partial(self._pulled, actions.detach())
            actions.register_hook(pulled)  # type: ignore[no-untyped-call]
            observations, cost, _ = self._env.step(actions)
            costs.append(cost)
        self._steps_left -= len(noise)
        if self._steps_left:  # else the stores would be emptied before each cut
            costs[-1] = costs[-1] - (observations * self._entry_prices).sum(1)
            self._env.detach()
        self._observations = observations.detach()
        return torch.stack(outputs), torch.stack(costs) * self._weights

    def _pulled(self, actions: Tensor, slopes: Tensor) -> Tensor:
        is_flat = slopes.abs() < NO_SLOPE
        is_flat[:, self._discrete.entries] = False  # flat between jumps, and learned otherwise
        return torch.where(is_flat, PULL * actions.sign(), slopes)


class DiscreteActions:
    """The actions at which the cost jumps: at ±0.5 if on/off, and at 0 if they switch a unit on.

    No derivative sees a jump, so these learn by the likelihood ratio (REINFORCE; Williams 1992):

        ∇ cost ≈ (cost to go − the twin env's cost to go) · ∇ log P(the side that noise led to)
    """

    def __init__(self, network: Network) -> None:
        binaries = {name for name, flow in network.flows.items() if flow.binary}
        symbols = [limit.margin.symbols for limit in network.limits.values()]
        switched = {name for each in symbols if not binaries.isdisjoint(each) for name in each}
        self.entries: list[int] = []
        edges = []
        for entry, action in enumerate(network.actions):
            is_on_off = not binaries.isdisjoint(action.flows)
            if is_on_off or not switched.isdisjoint(action.flows):
                edge = DEAD_BAND + is_on_off * (1 - DEAD_BAND) / 2
                self.entries.append(entry)
                edges.append([-edge if action.is_two_sided else -torch.inf, edge])
        self._below, self._above = torch.tensor(edges).reshape(-1, 2).T

    def log_probability(self, outputs: Tensor, noisy: Tensor, deviation: float) -> Tensor:
        """That normal noise takes the actor's `outputs` to the same side of each jump as `noisy`.

        Both are [step, env, action], before the dead band. The result is [step, env].
        """
        outputs, noisy = outputs[..., self.entries].double(), noisy[..., self.entries]
        below = torch.special.ndtr((self._below.clamp(min=-1e3) - outputs) / deviation)
        above = torch.special.ndtr((outputs - self._above) / deviation)
        between = torch.where(noisy < self._below, below, 1 - below - above)
        return torch.where(noisy > self._above, above, between).clamp(min=1e-12).log().sum(-1)


def _entry_prices(task: Task) -> list[float]:
    """The typical worth of a unit of each entry of the observation: 0, but for the stocks."""
    uncontrolled = task.without_control()
    prices = typical_stock_prices(uncontrolled) * uncontrolled.layout.stock_scales
    worth = dict(zip(uncontrolled.network.stocks, prices, strict=True))
    return [worth.get(name, 0.0) for name in task.observation_names]
