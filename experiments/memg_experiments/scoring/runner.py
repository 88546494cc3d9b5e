"""Playing one controller on one episode."""

import tempfile
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines import Oracle, PEfficient
from memg_env import MicrogridEnv, Plant
from memg_env.model.ledger import costs_by_device
from memg_env.utils.array_types import Floats
from memg_experiments.controller_code.user_code import blaming
from memg_experiments.run_options.policy_warnings import collecting_warnings
from memg_experiments.scoring.arena import (
    OTHER_FORECAST,
    OUT_OF_REACH,
    UNPROVEN,
    Game,
    Job,
    Outcome,
)
from memg_experiments.scoring.controllers import ORACLE, Packed, Player, begin_episode, build_player
from memg_experiments.scoring.courts import Courts
from memg_experiments.scoring.hosted import Fault, Hosted, HostedPlayer
from memg_experiments.scoring.trained_on import trained_on


class Runner:
    def __init__(self, job: Job, clock: Callable[[], float] = time.perf_counter) -> None:
        """`clock` times the decisions, in seconds."""
        self.job, self._clock = job, clock
        self._courts = [Courts(arena, job.control) for arena in job.arenas]
        self._oracles = [Oracle(arena.plant, time_limit_s=job.time_limit_s) for arena in job.arenas]
        self._players: dict[tuple[int, str], Player] = {}
        self._hosted: dict[tuple[int, str], HostedPlayer] = {}
        self._warnings: dict[tuple[int, str], str] = {}
        self._trained_on: dict[tuple[int, str], dict[str, float]] = {}
        self._folder = tempfile.TemporaryDirectory(prefix="memg-")

    def player(self, arena: int, name: str) -> Player:
        controller, task = self.job.controllers[name], self._courts[arena].task
        if isinstance(controller, Hosted):
            if (arena, name) not in self._hosted:
                self._close_hosted()  # one process at a time, so that memory stays flat
                self._hosted[arena, name] = controller.host(task)
                self._warnings[arena, name] = self._hosted[arena, name].warning
            return self._hosted[arena, name]
        if (arena, name) not in self._players:
            if isinstance(controller, Packed):
                controller = controller.unpack(Path(self._folder.name))
            may_cross = self.job.may_cross_forecasts
            with blaming(f"controller {name!r}"), collecting_warnings(may_cross) as warnings:
                self._players[arena, name] = build_player(controller, task, self.job.seed)
            self._warnings[arena, name] = "; ".join(warnings)
            self._trained_on[arena, name] = trained_on(self._players[arena, name], self.job, arena)
        return self._players[arena, name]

    def check_named(self) -> None:
        """So that a wrong name, file or model is reported at once."""
        for name, controller in self.job.controllers.items():
            is_model = isinstance(controller, Mapping | partial) or hasattr(controller, "get_env")
            if is_model or (isinstance(controller, str | Path) and controller != ORACLE):
                for arena in range(len(self.job.arenas)):
                    self.player(arena, name)

    def play(self, game: Game) -> Outcome:
        if self.job.controllers[game.controller] == ORACLE:
            return self._solve(game)
        courts, player = self._courts[game.arena], self.player(game.arena, game.controller)
        env = courts.usual
        observation, _ = env.reset(options={"episode": game.episode})
        actions = np.zeros((env.task.episode_steps, len(env.task.action_names)))
        cost = penalty_kwh = seconds = 0.0
        fault = ""
        with blaming(f"controller {game.controller!r}, episode {game.episode}"):
            begin_episode(player)
            for step in range(len(actions)):
                started = self._clock()
                try:
                    action = actions[step] if fault else player.act(observation)
                except Fault as error:
                    actions[step:] = courts.idle_actions(env, game.episode, step)[step:]
                    action, fault = actions[step], f"step {step}: {error}"
                seconds += self._clock() - started
                if step == 0 and courts.env_for(action) is not env:
                    env = courts.controlled
                    env.reset(options={"episode": game.episode})
                    actions = np.zeros((len(actions), len(env.task.action_names)))
                observation, _, _, _, info = env.step(action)
                actions[step] = action
                cost, penalty_kwh = cost + info["cost"], penalty_kwh + info["penalty_kwh"]
        table = env.episode_table()
        extras = _hub_figures(env.plant, table)
        extras |= self._trained_on.get((game.arena, game.controller), {})
        warning = self._warnings[game.arena, game.controller]
        doubts = {OTHER_FORECAST: f"{warning}."} if warning else {}
        if isinstance(player, PEfficient):
            extras |= player.review(table)
            doubts |= {f"confidence {k}": line for k, line in enumerate(player.warnings)}
        items = costs_by_device(env.task.network, table)
        return Outcome(cost, penalty_kwh, seconds, actions, items, extras, fault, doubts)

    def close(self) -> None:
        self._close_hosted()
        self._folder.cleanup()

    def _close_hosted(self) -> None:
        while self._hosted:
            self._hosted.popitem()[1].close()

    def _solve(self, game: Game) -> Outcome:
        arena, started = self.job.arenas[game.arena], self._clock()
        best = self._oracles[game.arena].solve(game.episode, arena.episodes)
        seconds = self._clock() - started
        extras = {"bound": best.bound, "replayed_cost": best.replayed_cost}
        extras |= _hub_figures(arena.plant, best.table)
        items = costs_by_device(arena.plant.task().network, best.table)
        kinds = [UNPROVEN] * (best.status != "optimal") + [OUT_OF_REACH] * (not best.reachable)
        doubts = dict(zip(kinds, best.warnings, strict=True))
        return Outcome(
            best.cost, best.penalty_kwh, seconds, best.actions, items, extras, "", doubts
        )


def replay(env: MicrogridEnv, episode: int, actions: Floats) -> pd.DataFrame:
    env.reset(options={"episode": episode})
    for action in actions:
        env.step(action)
    return env.episode_table()


def _hub_figures(plant: Plant, table: pd.DataFrame) -> dict[str, Any]:
    if not plant.hubs:
        return {}
    accounts = plant.accounts(table).drop(columns=["internal", "compensation"]).to_dict("index")
    return {f"{hub}.{item}": value for hub, row in accounts.items() for item, value in row.items()}
