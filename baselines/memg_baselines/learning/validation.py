"""Scoring a policy on the validation split, all episodes of one length at once."""

from collections.abc import Callable

import numpy as np

from memg_baselines.episode import Controller, idling, run_batch, scores_of
from memg_baselines.milp.tiling import TiledDispatch
from memg_baselines.oracle.oracle import Oracle
from memg_baselines.oracle.relaxation import Relaxation
from memg_baselines.policies.policy import Policy
from memg_env import InputError, MicrogridVectorEnv, Plant
from memg_env.data.episodes import Episodes, Runs, locate
from memg_env.simulator.config import EnvConfig
from memg_env.utils.array_types import Floats

MAX_STEPS = 200 * 24
MIN_EPISODES = 4  # unless they make more than a year


def selection_split(plant: Plant) -> str:
    """Rounds are compared on validation, unless the series has no room for its episodes."""
    is_declared = plant.splits is not None and plant.splits.validation_weeks > 0
    may_lack = plant.is_unbroken or (is_declared and plant.episode_days != 1)
    return "train" if may_lack and not len(plant.partition.starts("validation")) else "validation"


def _relaxed_cost(plant: Plant, runs: Episodes | Runs, number: int) -> float:
    """The LP's bound on a run. The optimum could take minutes, and would rank the rounds alike."""
    alike, place = locate(runs, number)
    network = plant.played_task(None, alike).network
    tiling, series = TiledDispatch(network, network.episode_steps), network.series(alike[place])
    relaxed, _ = Relaxation(network, tiling, series, network.initial_levels).solve()
    return relaxed.cost


class Validator:
    """Model selection: the score of a policy on evenly spread validation episodes or runs."""

    def __init__(self, plant: Plant, among: int = 1, config: EnvConfig | None = None) -> None:
        """`among` plants are validated together, and more than two share twice the steps."""
        split = plant.episodes(selection_split(plant))
        steps = int(split.lengths.mean())
        least = min(MIN_EPISODES, max(366 * plant.partition.day_steps // steps, 1))
        count = min(len(split), max(2 * MAX_STEPS // max(among, 2) // steps, least))
        chosen = np.linspace(0, len(split) - 1, count).round().astype(int)
        self._groups = [
            chosen[split.lengths[chosen] == n] for n in np.unique(split.lengths[chosen])
        ]
        self._envs = self._batches(plant, EnvConfig(split=split.split))
        self._idle_costs = self._costs(idling)
        if config and config.fields:  # idle, above, leaves what is under `control` to the env
            self._envs = self._batches(plant, config.replace(split=split.split))
        numbers = np.concatenate(self._groups).tolist()
        if plant.is_unbroken:
            self._best_costs = [_relaxed_cost(plant, split, number) for number in numbers]
        else:
            oracle = Oracle(plant)
            self._best_costs = [oracle.solve(number, split).cost for number in numbers]
        if np.isnan(self._score_of(self._idle_costs)):
            raise InputError(
                f"{plant.name}: even the oracle saves nothing, so there is nothing to learn"
            )

    def score(self, policy: Policy) -> float:
        return self._score_of(self._costs(lambda _: policy))

    def _batches(self, plant: Plant, config: EnvConfig) -> list[MicrogridVectorEnv]:
        """One for the episodes of each length."""
        return [MicrogridVectorEnv(plant, len(group), **config.fields) for group in self._groups]

    def _score_of(self, costs: Floats) -> float:
        return float(scores_of(np.array([self._idle_costs, costs, self._best_costs]))[1])

    def _costs(self, controller_for: Callable[[MicrogridVectorEnv], Controller]) -> Floats:
        played = (
            run_batch(envs, controller_for(envs), episodes=group.tolist())
            for envs, group in zip(self._envs, self._groups, strict=True)
        )
        return np.concatenate([each.costs.sum(axis=0) for each in played])
