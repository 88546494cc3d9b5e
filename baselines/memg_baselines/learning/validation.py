"""Scoring a policy on the validation split, all episodes at once."""

from collections.abc import Sequence

import numpy as np

from memg_baselines.oracle.oracle import Oracle
from memg_baselines.policies.policy import Policy
from memg_env import InputError, MicrogridVectorEnv, Plant
from memg_env.simulator.config import Observe

MAX_STEPS = 200 * 24
MIN_EPISODES = 4  # unless they make more than a year


def selection_split(plant: Plant) -> str:
    """Rounds are compared on validation, unless the series has no room for its episodes."""
    is_declared = plant.splits is not None and plant.splits.validation_weeks > 0
    if is_declared and plant.episode_days > 1 and not len(plant.partition.starts("validation")):
        return "train"
    return "validation"


class Validator:
    def __init__(
        self,
        plant: Plant,
        among: int = 1,
        control: str | Sequence[str] | None = None,
        observe: Observe | None = None,
    ) -> None:
        """`among` plants are validated together, and more than two share twice the steps."""
        split = selection_split(plant)
        available, self._steps = len(plant.episodes(split)), plant.task().episode_steps
        least = min(MIN_EPISODES, max(366 // plant.episode_days, 1))
        count = min(available, max(2 * MAX_STEPS // max(among, 2) // self._steps, least))
        self._episodes = np.linspace(0, available - 1, count).round().astype(int).tolist()
        self._envs = MicrogridVectorEnv(plant, count, split=split)
        self._idle_cost = self._cost(None)
        if control or observe:  # idle, above, leaves those devices to the env
            self._envs = MicrogridVectorEnv(
                plant, count, split=split, control=control, observe=observe
            )
        oracle = Oracle(plant)
        best_cost = sum(oracle.solve(episode, split).cost for episode in self._episodes)
        self._best_saving = self._idle_cost - best_cost
        if self._best_saving <= 1e-9 * (1 + abs(best_cost)):
            raise InputError(
                f"{plant.name}: even the oracle saves nothing, so there is nothing to learn"
            )

    def score(self, policy: Policy) -> float:
        return (self._idle_cost - self._cost(policy)) / self._best_saving

    def _cost(self, policy: Policy | None) -> float:
        observations, _ = self._envs.reset(options={"episode": self._episodes})
        idle = np.zeros((len(observations), len(self._envs.task.action_names)))
        cost = 0.0
        for _ in range(self._steps):
            observations, rewards, *_ = self._envs.step(
                policy.act(observations) if policy else idle
            )
            cost -= float(rewards.sum())
        return cost
