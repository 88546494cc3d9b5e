"""Playing one controller on one episode."""

import tempfile
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines import Oracle, PEfficient, SolverError
from memg_env import MicrogridEnv, Plant
from memg_env.model.ledger import costs_by_device
from memg_env.utils.array_types import Floats
from memg_experiments.evaluation.controllers import (
    Fault,
    Hosted,
    HostedPlayer,
    Player,
    PlayerWithModules,
    begin_episode,
)
from memg_experiments.evaluation.courts import Courts
from memg_experiments.evaluation.job import (
    OTHER_FORECAST,
    UNPROVEN,
    Batch,
    Game,
    Job,
    Outcome,
    Played,
)
from memg_experiments.evaluation.plants import trained_on
from memg_experiments.evaluation.run_options import collecting_warnings
from memg_experiments.user_code.dependencies import DataFiles
from memg_experiments.user_code.loading import UserCodeError, blaming


class Runner:
    def __init__(self, job: Job) -> None:
        self.job = job
        self._courts = [Courts(arena, job.control) for arena in job.arenas]
        self._oracles = [Oracle(arena.plant, time_limit_s=job.time_limit_s) for arena in job.arenas]
        self._players: dict[tuple[int, str], Player] = {}
        self._hosted: dict[tuple[int, str], HostedPlayer] = {}
        self._warnings: dict[tuple[int, str], str] = {}
        self._trained_on: dict[tuple[int, str], dict[str, float]] = {}
        self._folder = tempfile.TemporaryDirectory(prefix="memg-")
        self._specs = {n: spec.unpacked(Path(self._folder.name)) for n, spec in job.specs.items()}
        self.data_files = {name: DataFiles(s.named_files()) for name, s in self._specs.items()}

    def player(self, arena: int, name: str) -> Player:
        controller, task = self._specs[name].source, self._courts[arena].task
        if isinstance(controller, Hosted):
            if (arena, name) not in self._hosted:
                self._close_hosted()  # one process at a time, so that memory stays flat
                self._hosted[arena, name] = controller.host(task)
                self._warnings[arena, name] = self._hosted[arena, name].warning
            return self._hosted[arena, name]
        if (arena, name) not in self._players:
            may_cross = self.job.may_cross_forecasts
            with (
                self._recording(name),
                blaming(f"controller {name!r}"),
                collecting_warnings(may_cross) as warnings,
            ):
                self._players[arena, name] = self._specs[name].build(task, self.job.seed)
            self._warnings[arena, name] = "; ".join(warnings)
            self._trained_on[arena, name] = trained_on(self._players[arena, name], self.job, arena)
        return self._players[arena, name]

    def check_named(self) -> None:
        """So that a wrong name, file or model is reported at once."""
        for name, spec in self._specs.items():
            is_model = isinstance(spec.source, Mapping | partial) or hasattr(spec.source, "get_env")
            if is_model or spec.kind not in ("object", "oracle"):
                for arena in range(len(self.job.arenas)):
                    self.player(arena, name)

    def play(self, game: Game) -> Outcome:
        if self._specs[game.controller].kind == "oracle":
            return self._solve(game)
        courts, player = self._courts[game.arena], self.player(game.arena, game.controller)
        env = courts.usual
        observation, _ = env.reset(options={"episode": game.episode})
        actions = np.zeros((env.task.episode_steps, len(env.task.action_names)))
        cost = penalty_kwh = seconds = 0.0
        fault = ""
        with (
            self._recording(game.controller),
            blaming(f"controller {game.controller!r}, episode {game.episode}"),
        ):
            begin_episode(player)
            for step in range(len(actions)):
                started = time.perf_counter()
                try:
                    action = actions[step] if fault else player.act(observation)
                except Fault as error:
                    actions[step:] = courts.idle_actions(env, game.episode, step)[step:]
                    action, fault = actions[step], f"step {step}: {error}"
                seconds += time.perf_counter() - started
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
        player = player.player if isinstance(player, PlayerWithModules) else player
        if isinstance(player, PEfficient):
            extras |= player.review(table)
            doubts |= {f"confidence {k}": line for k, line in enumerate(player.warnings)}
        items = costs_by_device(env.task.network, table)
        news = self.data_files[game.controller].news().items()
        files = {path: state for path, state in news if Path(self._folder.name).name not in path}
        return Outcome(cost, penalty_kwh, seconds, actions, items, extras, fault, doubts, files)

    def play_batch(self, batch: Batch) -> Played:
        """For a worker, whose finished episodes must not be lost with a later one's error."""
        outcomes: dict[Game, Outcome] = {}
        try:
            for game in batch:
                outcomes[game] = self.play(game)
        except (UserCodeError, SolverError) as error:
            return Played(outcomes, error)
        return Played(outcomes)

    def close(self) -> None:
        self._close_hosted()
        self._folder.cleanup()

    def _recording(self, name: str) -> AbstractContextManager[None]:
        spec = self._specs[name]
        runs_here = not spec.is_ours and not isinstance(spec.source, Hosted)
        return self.data_files[name].recording() if runs_here else nullcontext()

    def _close_hosted(self) -> None:
        while self._hosted:
            self._hosted.popitem()[1].close()

    def _solve(self, game: Game) -> Outcome:
        arena, started = self.job.arenas[game.arena], time.perf_counter()
        best = self._oracles[game.arena].solve(game.episode, arena.episodes)
        seconds = time.perf_counter() - started
        extras = {"bound": best.bound, "replayed_cost": best.replayed_cost}
        extras |= _hub_figures(arena.plant, best.table)
        items = costs_by_device(arena.plant.task().network, best.table)
        doubts = {} if best.status == "optimal" else {UNPROVEN: " ".join(best.warnings)}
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
