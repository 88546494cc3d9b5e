"""Training in rounds. A round depends only on its number and on what earlier rounds left."""

import io
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.off_policy_algorithm import OffPolicyAlgorithm

from memg_baselines.learning.export import export_policy
from memg_baselines.learning.imitation import Expert, fit_actor, label_episodes
from memg_baselines.learning.normaliser import joint_scales, measure_scales
from memg_baselines.learning.recipes import DEAD_BAND, ROLLOUT_STEPS, Recipe, build_model
from memg_baselines.learning.vec_env import SpikeScaledVecEnv
from memg_env import Plant
from memg_env.data.runs import RunPartition
from memg_env.envs.batch import envs_of_each
from memg_env.envs.interfaces import naming_plants
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Singles
from memg_env.utils.processes import call_all, fresh_processes

IMITATION_ROUNDS = 8
REINFORCEMENT_ROUNDS = 20
LABEL_CHUNKS = 4  # fixed, so that the labels do not depend on the number of processes
CRITIC_LEARNING_RATE = 2e-3
SAMPLES_PER_UPDATE = 24  # labels for each update of the actor, in each round


class Learner:
    """First the rounds of imitation, if the recipe has labels; then those of reinforcement."""

    def __init__(
        self,
        plants: Sequence[Plant],
        recipe: Recipe,
        seed: int,
        expert: Expert,
        jobs: int,
        config: EnvConfig | None = None,
    ) -> None:
        """Several `plants` share one structure, and each weighs the same."""
        plants = with_equal_episodes(plants)
        plant = plants[0]
        if recipe.only_sampled:
            plants = [p.replace(sampled_share=1.0) if p.sampled_share else p for p in plants]
        self._imitation_rounds = IMITATION_ROUNDS if recipe.labels else 0
        self._reinforcement_rounds, self._round_steps = _rounds_and_steps(recipe, plants)
        self.rounds = self._imitation_rounds + self._reinforcement_rounds
        if plant.partition.episode_days > 1:
            recipe = recipe.with_fewer_envs(self._round_steps // plant.task().episode_steps)
        self._plants = plants
        self._recipe = recipe
        self._seed = seed
        self._expert = expert
        self._pool = fresh_processes(jobs) if jobs > 1 and recipe.labels else None
        self._config = config = (config or EnvConfig()).replace(varied_share=recipe.varied_share)
        control = config.control
        self._scales = scales = [measure_scales(each, config) for each in plants]
        counts = envs_of_each(len(plants), recipe.envs)
        self._env = SpikeScaledVecEnv(
            plants if len(plants) > 1 else plants[0],
            recipe.envs,
            reward="cost" if control else "shaped",  # under control, 0 is no useful baseline
            dead_band=DEAD_BAND,
            reward_scale=np.repeat([each.reward for each in scales], counts),
            ordinary=np.repeat([each.ordinary for each in scales], counts, axis=0),
            action_price=0.0 if control else recipe.action_price,
            threads=1,
            **config.fields,
        )
        space: Any = self._env.action_space
        space.memg_interface |= naming_plants(plants)
        self.model = build_model(recipe, self._env, joint_scales(scales), seed)
        self.labels: list[tuple[Singles, Singles]] = []

    @property
    def samples(self) -> int:
        """The steps and labels so far."""
        return self.model.num_timesteps + sum(len(actions) for _, actions in self.labels)

    def run_round(self, number: int, logger: Logger) -> None:
        seed = int(np.random.SeedSequence([self._seed, number]).generate_state(1)[0]) // 2
        self.model.set_random_seed(seed)
        if number < self._imitation_rounds:
            self._imitate(seed)
            if self._pool and number == self._imitation_rounds - 1:
                self._pool.shutdown()
        else:
            self.model.set_logger(logger)
            self._reinforce(number - self._imitation_rounds)

    def model_bytes(self) -> bytes:
        buffer = io.BytesIO()
        self.model.save(buffer, exclude=["lr_schedule"])  # each round sets its own
        return buffer.getvalue()

    def restore(self, checkpoint: Path) -> None:
        self.model = self._recipe.algorithm.load(checkpoint, self._env, device="cpu")
        if isinstance(self.model, OffPolicyAlgorithm):  # its replay buffer is not saved
            self.model.learning_starts += self.model.num_timesteps

    def _imitate(self, seed: int) -> None:
        """DAgger: label the states that the present policy visits, and fit all labels so far."""
        plant, labels = self._plants[0], self._recipe.labels
        turns = math.ceil(LABEL_CHUNKS / len(self._plants))
        chunk_plants = [*self._plants] * turns
        policy = export_policy(self.model) if self.labels else None
        wanted = math.ceil(labels / (IMITATION_ROUNDS * len(chunk_plants)))
        episodes = math.ceil(wanted / plant.task().episode_steps)
        most = wanted if episodes == 1 and plant.partition.episode_days > 1 else None
        seeds = range(seed, seed + len(chunk_plants) * episodes, episodes)
        chunks = [
            partial(label_episodes, each, self._expert, policy, episodes, first, most, self._config)
            for each, first in zip(chunk_plants, seeds, strict=True)
        ]
        self.labels.append(_joined(call_all(chunks, self._pool)))
        observations, actions = _joined(self.labels)
        updates = max(len(actions) // SAMPLES_PER_UPDATE, 100)
        fit_actor(self.model.policy, observations, actions, DEAD_BAND, updates)

    def _reinforce(self, number: int) -> None:
        rate = self._recipe.learning_rate * (1 - number / self._reinforcement_rounds)
        # An untrained critic would undo the imitation, so it first learns alone, and fast.
        critic_only = bool(self.labels) and number == 0
        if self.labels:
            for name, parameter in self.model.policy.named_parameters():
                parameter.requires_grad_("value_net" in name or not critic_only)
        self.model.lr_schedule = lambda _: CRITIC_LEARNING_RATE if critic_only else rate
        self.model.set_env(self._env)  # which starts new episodes
        self.model.learn(self._round_steps, reset_num_timesteps=False, log_interval=None)
        self.model.dump_logs()


def with_equal_episodes(plants: Sequence[Plant]) -> Sequence[Plant]:
    """Unbroken plants with training episodes of one length, also where they have no splits."""
    partitions = [each.partition for each in plants if isinstance(each.partition, RunPartition)]
    if not partitions:
        return plants
    lengths = [p.usual_training_days if p.trains_on_runs else p.episode_days for p in partitions]
    if len(set(lengths)) == 1 and not any(each.trains_on_runs for each in partitions):
        return plants
    return [each.replace(training_episode_days=min(lengths)) for each in plants]


def _rounds_and_steps(recipe: Recipe, plants: Sequence[Plant]) -> tuple[int, int]:
    """The number of rounds of reinforcement, and the steps of each, over all envs.

    Each round starts new episodes, so it must be long enough to reach their end.
    """
    rollout_steps = recipe.envs * ROLLOUT_STEPS
    rollouts = math.ceil(recipe.steps / rollout_steps)
    least_steps = plants[0].task().episode_steps * recipe.least_envs(len(plants))
    least_rollouts = (
        math.ceil(least_steps / rollout_steps) if plants[0].partition.episode_days > 1 else 1
    )
    rounds = min(REINFORCEMENT_ROUNDS, math.ceil(rollouts / least_rollouts))
    return rounds, rollout_steps * max(round(rollouts / max(rounds, 1)), least_rollouts)


def _joined(pairs: list[tuple[Singles, Singles]]) -> tuple[Singles, Singles]:
    return np.concatenate([pair[0] for pair in pairs]), np.concatenate([pair[1] for pair in pairs])
