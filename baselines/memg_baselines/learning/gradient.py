"""The analytic policy gradient: the cost is backpropagated through the simulator's stocks.

    loss(θ) = Σ_envs Σ_t weight · cost_t(actor_θ(observation_t) + noise_t)

Long episodes are cut into windows, as in truncated backpropagation through time. An unbroken
plant's are not: they are as long as it takes for a peak or a stored kWh to show what it is worth.
"""

import io
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO

from memg_baselines.learning.augmentation import augmented_episodes
from memg_baselines.learning.gradient_loss import DiscreteActions, WindowLoss
from memg_baselines.learning.gradient_prices import (
    Compressor,
    compressor_arguments,
)
from memg_baselines.learning.imitation import Expert
from memg_baselines.learning.learner import Learner, with_equal_episodes
from memg_baselines.learning.recipes import Recipe
from memg_baselines.learning.shared_weights import SharedLayers, like_members, plain_widths
from memg_baselines.learning.soap import Soap
from memg_env import Plant, Task
from memg_env.simulator.config import EnvConfig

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
SAMPLED_SHARE = 0.85
WINDOW_DAYS = 7  # of a longer episode, for each update
WARM_UP_SHARE = 0.03  # of the run, in which the learning rate rises
WEIGHT_DECAY = 0.05
DISCRETE_SLOWDOWN = 3  # of the learning rate, since a likelihood ratio is noisier than a derivative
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
            for each in with_equal_episodes(plants)
        ]
        episode_days = plants[0].partition.episode_days
        episode_steps = plants[0].task().episode_steps
        window_days = min(episode_days, WINDOW_DAYS)
        envs = max(recipe.envs // window_days, recipe.least_envs(len(plants)))
        if plants[0].is_unbroken:  # with no fewer envs: a month has only one peak to learn from
            window_days = episode_days
        super().__init__(plants, replace(recipe, envs=envs), seed, expert, jobs, config)
        envs = max(self._recipe.envs, 2 * len(plants))  # on/off actions are compared in pairs
        self._batch_steps = envs * episode_steps
        self._batches = max(round(self._round_steps / self._batch_steps), 1)
        self._windows = math.ceil(episode_days / window_days)

        tasks = list(dict.fromkeys(self._env.batch.tasks))
        self._learning_rate = recipe.learning_rate
        if recipe.labels:
            self._learning_rate /= IMITATION_SLOWDOWN
        elif DiscreteActions(tasks[0].network).entries:
            self._learning_rate /= DISCRETE_SLOWDOWN
        self._members = None if recipe.labels else like_members(tasks[0])
        self._widths = self.model.policy_kwargs["net_arch"]["pi"]
        self._adapt_network(tasks)
        self._losses = self._losses_in_turn(plants, envs, window_days * tasks[0].network.day_steps)
        self._take_actor()
        self._update_model()

    def restore(self, checkpoint: Path) -> None:
        super().restore(checkpoint)
        if not hasattr(self.model, "memg_shared"):  # a stored run may have trained the plain layers
            self._members = None
        self._take_actor()
        if saved := getattr(self.model, "memg_optimiser", None):
            self._optimiser.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))
        if saved := getattr(self.model, "memg_shared", None):
            self._actor.load_state_dict(torch.load(io.BytesIO(saved), weights_only=True))

    def _adapt_network(self, tasks: Sequence[Task]) -> None:
        """Compress any market prices, and widen the layers to hold any members' shared weights."""
        policy_kwargs = self.model.policy_kwargs
        scales = policy_kwargs["features_extractor_kwargs"]
        compressor = compressor_arguments(tasks, scales["mean"], scales["deviation"])
        if compressor:
            policy_kwargs["features_extractor_class"] = Compressor
            policy_kwargs["features_extractor_kwargs"] = compressor
        if self._members:
            policy_kwargs["net_arch"] = {"pi": plain_widths(self._members, self._widths), "vf": []}
        if compressor or self._members:
            self.model._setup_model()

    def _losses_in_turn(
        self, plants: Sequence[Plant], envs: int, window_steps: int
    ) -> list[WindowLoss]:
        """Batches of all plants' own episodes alternate with each plant's augmented ones."""
        weights = [each.reward for each in self._scales]
        of_all = WindowLoss(plants, weights, envs, window_steps, self._config.fields)
        losses = []
        for plant, weight in zip(plants, weights, strict=True):
            losses.append(of_all)
            if self._recipe.varied_share:
                for episodes in augmented_episodes(plant, len(plants)):
                    options = self._config.replace(split=episodes).fields
                    losses.append(WindowLoss([plant], [weight], envs, window_steps, options))
        return losses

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
    buffer = io.BytesIO()
    torch.save(part.state_dict(), buffer)
    return buffer.getvalue()
