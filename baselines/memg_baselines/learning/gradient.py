"""Training on the simulator's derivative: the cost is backpropagated through the stocks."""

import io
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from memg_baselines.episode import idling, run_batch
from memg_baselines.learning.gradient_loss import Jumps, WindowLoss
from memg_baselines.learning.gradient_prices import (
    Compressor,
    compressing,
    market_prices,
    with_varied_prices,
)
from memg_baselines.learning.labels import Expert
from memg_baselines.learning.learner import Learner
from memg_baselines.learning.recipes import Recipe
from memg_baselines.learning.shared_weights import SharedLayers, like_members, plain_widths
from memg_baselines.learning.soap import Soap
from memg_env import MicrogridVectorEnv, Plant
from memg_env.data.episodes import Episodes
from memg_env.simulator.config import EnvConfig, Observe

# Overloads: the few training days that have one decide the cost, and would be learned by heart.


LOAD_DEVIATION = 0.15  # of the logarithm of a load's factor


def overloads(plant: Plant) -> bool:
    """Whether idle is fined in a measured training episode, on a plant without outages."""
    task, count = plant.task(), len(plant.episodes("train"))
    if task.network.outages:
        return False
    envs = MicrogridVectorEnv(plant, count)
    return bool(run_batch(envs, idling(envs), episodes=range(count)).penalty_kwh.any())


def with_scaled_loads(plant: Plant, episodes: Episodes, rng: np.random.Generator) -> Episodes:
    """Each episode with a factor on each measured load, so that some exceed all that was seen."""
    network = plant.task().network
    loads = {name for flow in network.flows.values() if flow.fixed for name in flow.max_kw.symbols}
    is_load = [name in loads and name in network.measured for name in episodes.names]
    deviations = LOAD_DEVIATION * np.array(is_load)
    factors = rng.lognormal(0, deviations, (len(episodes), 1, len(is_load)))
    return replace(episodes, values=episodes.values * factors)


# PPO's model only holds the actor, so that model.zip opens wherever the others do.
GRADIENT = Recipe(
    PPO,
    12_000_000,
    128,
    1.5e-2,
    {"n_steps": 24, "batch_size": 24},
    {"net_arch": {"pi": [128, 128, 128], "vf": []}, "log_std_init": -2.0},
    varied_share=0.8,
)
POOLED: Observe = {"outlook_hours": [1, 1, 2, 3, 5, 12]}  # fewer entries to know a day by
SAMPLED_SHARE = 0.85
UNUSUAL_STEPS = 100_000
WINDOW_DAYS = 7  # of a longer episode, for each update
WARM_UP_SHARE = 0.03  # of the run, in which the learning rate rises
WEIGHT_DECAY = 0.05
JUMP_SLOWDOWN = 3  # of the learning rate, since a likelihood ratio is noisier than a derivative
IMITATION_SLOWDOWN = 5  # of the learning rate, so that what was imitated is not undone


class GradientLearner(Learner):
    """Each update plays a batch of episodes, or the next days of long ones, and descends.

    If the recipe has labels, rounds of imitation come first. They fit the model's plain layers.
    """

    def __init__(
        self,
        plants: Sequence[Plant],
        recipe: Recipe,
        seed: int,
        expert: Expert,
        jobs: int,
        config: EnvConfig | None = None,
    ) -> None:
        plants = [
            each.replace(sampled_share=max(each.sampled_share, SAMPLED_SHARE))
            if each.sampled_share
            else each
            for each in plants
        ]
        task = plants[0].task()
        days = min(plants[0].episode_days, WINDOW_DAYS)
        envs = max(recipe.envs // days, recipe.least_envs(len(plants)))
        super().__init__(plants, replace(recipe, envs=envs), seed, expert, jobs, config)
        envs = max(self._recipe.envs, 2 * len(plants))  # on/off actions are compared in pairs
        self._batches = max(round(self._round_steps / (envs * task.episode_steps)), 1)
        self._batch_steps = envs * task.episode_steps
        self._windows = -(-plants[0].episode_days // days)
        has_jumps = Jumps(self._env.batch.tasks[0].network).entries
        slowdown = IMITATION_SLOWDOWN if recipe.labels else JUMP_SLOWDOWN if has_jumps else 1
        self._learning_rate = recipe.learning_rate / slowdown
        policy_kwargs = self.model.policy_kwargs
        tasks = list(dict.fromkeys(self._env.batch.tasks))
        usual = policy_kwargs["features_extractor_kwargs"]
        if arguments := compressing(tasks, usual["mean"], usual["deviation"]):
            policy_kwargs["features_extractor_class"] = Compressor
            policy_kwargs["features_extractor_kwargs"] = arguments
        self._members = None if recipe.labels else like_members(tasks[0])
        self._widths = policy_kwargs["net_arch"]["pi"]
        if self._members:
            policy_kwargs["net_arch"] = {"pi": plain_widths(self._members, self._widths), "vf": []}
        if arguments or self._members:
            self.model._setup_model()
        weights = [each.reward for each in self._scales]
        loss = partial(WindowLoss, envs=envs, window_steps=days * task.network.day_steps)
        usual_loss = loss(plants, weights, options=self._config.fields)
        self._losses = []  # they take turns
        for plant, weight in zip(plants, weights, strict=True):
            self._losses.append(usual_loss)
            for episodes in _unusual_episodes(plant, len(plants)) if recipe.varied_share else ():
                options = self._config.replace(split=episodes).fields
                self._losses.append(loss([plant], [weight], options=options))
        self._take_actor()
        self._update_model()

    def restore(self, checkpoint: Path) -> None:
        super().restore(checkpoint)
        if not hasattr(self.model, "memg_shared"):  # as in a run of an earlier release
            self._members = None
        self._take_actor()
        if saved := getattr(self.model, "memg_optimiser", None):
            self._optimiser.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
        if saved := getattr(self.model, "memg_shared", None):
            self._actor.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))

    def _take_actor(self) -> None:
        policy: Any = self.model.policy
        layers = [policy.pi_features_extractor, *policy.mlp_extractor.policy_net, policy.action_net]
        self._plain = [each for each in layers if isinstance(each, torch.nn.Linear)]
        if self._members:
            inputs, outputs = self._plain[0].in_features, self._plain[-1].out_features
            layers[1:] = [SharedLayers(self._members, inputs, self._widths, outputs)]
        self._actor = torch.nn.Sequential(*layers)
        self._optimiser = Soap(self._actor.parameters(), weight_decay=WEIGHT_DECAY)

    def _reinforce(self, number: int) -> None:
        updates = self._batches * self._windows
        for update in range(updates):
            progress = (number + (update + 0.5) / updates) / self._reinforcement_rounds
            batch, window = divmod(number * updates + update, self._windows)
            loss = self._losses[batch % len(self._losses)]
            if not window:
                loss.begin_episodes()
            self._optimiser.zero_grad()
            torch.autograd.backward(loss.of_next_window(self._actor, progress))
            # Each batch counts alike, so that a price spike or a penalty undoes nothing.
            gradients: Any = [each.grad for each in self._actor.parameters()]
            size = float(np.linalg.norm([each.norm().item() for each in gradients]))
            if 0 < size < np.inf:
                for each in gradients:
                    each /= size
                share = min(progress / WARM_UP_SHARE, (1 - progress) / (1 - WARM_UP_SHARE))
                self._optimiser.param_groups[0]["lr"] = self._learning_rate * share
                self._optimiser.step()
        self.model.num_timesteps += self._batches * self._batch_steps
        self._update_model()

    def _update_model(self) -> None:
        """Put all that a resumed run needs into the model, whose attributes are saved with it."""
        self.model.memg_optimiser = _state_bytes(self._optimiser)
        if isinstance(shared := self._actor[1], SharedLayers):
            shared.write_to(self._plain)
            self.model.memg_shared = _state_bytes(self._actor)


def _state_bytes(part: torch.nn.Module | torch.optim.Optimizer) -> bytes:
    torch.save(part.state_dict(), buffer := io.BytesIO())
    return buffer.getvalue()


def _unusual_episodes(plant: Plant, among: int) -> Iterator[Episodes]:
    """Episodes beyond what the training days hold. `among` plants share their number."""
    count = max(UNUSUAL_STEPS // among // plant.task().episode_steps, 1)
    for is_needed, vary in (
        (market_prices(plant.task()), with_varied_prices),
        (overloads(plant), with_scaled_loads),
    ):
        if is_needed:
            episodes, rng = plant.episodes("train"), np.random.default_rng(0)
            yield vary(
                plant, episodes.subset(rng.integers(len(episodes), size=count).tolist()), rng
            )
