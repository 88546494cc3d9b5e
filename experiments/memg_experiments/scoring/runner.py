"""Playing every controller of a benchmark on one episode."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_baselines import Oracle, PEfficient
from memg_env import MicrogridEnv, Plant
from memg_experiments.scoring.controllers import (
    ORACLE,
    Player,
    begin_episode,
    build_player,
)
from memg_experiments.user_code import blaming


@dataclass(frozen=True)
class Job:
    plant: Plant
    split: str
    seed: int
    controllers: Mapping[str, Any]


@dataclass(frozen=True)
class Outcome:
    """How one controller did on one episode."""

    cost: float
    penalty_kwh: float
    seconds: float  # spent deciding
    actions: NDArray[np.float64]  # [step, action]
    extras: Mapping[str, float] = field(default_factory=dict)


class Runner:
    def __init__(self, job: Job) -> None:
        self._job = job
        self._env = MicrogridEnv(job.plant, split=job.split)
        self._oracle = Oracle(job.plant)
        self._players = {}
        for name, controller in job.controllers.items():
            if controller != ORACLE:
                with blaming(f"controller {name!r}"):
                    self._players[name] = build_player(controller, self._env.task, job.seed)

    def run(self, episode: int) -> dict[str, Outcome]:
        outcomes = {}
        for name, player in self._players.items():
            with blaming(f"controller {name!r}, episode {episode}"):
                outcomes[name] = self._play(player, episode)
        best = self._solve(episode)
        return {name: outcomes.get(name, best) for name in self._job.controllers}

    def _play(self, player: Player, episode: int) -> Outcome:
        env = self._env
        observation, _ = env.reset(options={"episode": episode})
        begin_episode(player)
        cost = penalty_kwh = seconds = 0.0
        actions = np.empty((env.task.episode_steps, len(env.task.action_names)))
        for step in range(len(actions)):
            started = time.perf_counter()
            action = player.act(observation)
            seconds += time.perf_counter() - started
            observation, _, _, _, info = env.step(action)
            actions[step] = action
            cost += info["cost"]
            penalty_kwh += info["penalty_kwh"]
        extras = self._accounts(env.episode_table()) if self._job.plant.hubs else {}
        if isinstance(player, PEfficient):
            extras |= player.review(env.episode_table())
        return Outcome(cost, penalty_kwh, seconds, actions, extras)

    def _solve(self, episode: int) -> Outcome:
        started = time.perf_counter()
        best = self._oracle.solve(episode, self._job.split)
        seconds = time.perf_counter() - started
        extras = {"bound": best.bound} | (
            self._accounts(best.table) if self._job.plant.hubs else {}
        )
        return Outcome(best.cost, best.penalty_kwh, seconds, best.actions, extras)

    def _accounts(self, table: pd.DataFrame) -> dict[str, float]:
        accounts = self._job.plant.accounts(table).drop(columns=["internal", "compensation"])
        return {
            f"{hub}.{k}": v
            for hub, row in accounts.to_dict("index").items()
            for k, v in row.items()
        }


def replay(env: MicrogridEnv, episode: int, actions: NDArray[np.float64]) -> pd.DataFrame:
    env.reset(options={"episode": episode})
    for action in actions:
        env.step(action)
    return env.episode_table()
