"""Scoring a policy on the validation split, all episodes at once."""

import numpy as np

from memg_baselines.episode import Controller, idling, run_batch, scores_of
from memg_baselines.oracle.oracle import Oracle
from memg_baselines.policies.policy import Policy
from memg_env import InputError, MicrogridVectorEnv, Plant
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Floats

MAX_STEPS = 200 * 24
MIN_EPISODES = 4  # unless they make more than a year


def selection_split(plant: Plant) -> str:
    """Rounds are compared on validation, unless the series has no room for its episodes."""
    is_declared = plant.splits is not None and plant.splits.validation_weeks > 0
    if (
        is_declared
        and plant.partition.episode_days > 1
        and not len(plant.partition.starts("validation"))
    ):
        return "train"
    return "validation"


class Validator:
    """Model selection: the score of a policy on evenly spread validation episodes."""

    def __init__(self, plant: Plant, among: int = 1, config: EnvConfig | None = None) -> None:
        """`among` plants are validated together, and more than two share twice the steps."""
        split = selection_split(plant)
        available, steps = len(plant.episodes(split)), plant.task().episode_steps
        least = min(MIN_EPISODES, max(366 // plant.partition.episode_days, 1))
        count = min(available, max(2 * MAX_STEPS // max(among, 2) // steps, least))
        self._episodes = np.linspace(0, available - 1, count).round().astype(int).tolist()
        self._envs = MicrogridVectorEnv(plant, count, split=split)
        self._idle_costs = self._costs(idling(self._envs))
        if config and config.fields:  # idle, above, leaves what is under `control` to the env
            self._envs = MicrogridVectorEnv(plant, count, **config.replace(split=split).fields)
        oracle = Oracle(plant)
        self._best_costs = [oracle.solve(episode, split).cost for episode in self._episodes]
        if np.isnan(self._score_of(self._idle_costs)):
            raise InputError(
                f"{plant.name}: even the oracle saves nothing, so there is nothing to learn"
            )

    def score(self, policy: Policy) -> float:
        return self._score_of(self._costs(policy))

    def _score_of(self, costs: Floats) -> float:
        return float(scores_of(np.array([self._idle_costs, costs, self._best_costs]))[1])

    def _costs(self, controller: Controller) -> Floats:
        return run_batch(self._envs, controller, episodes=self._episodes).costs.sum(axis=0)
