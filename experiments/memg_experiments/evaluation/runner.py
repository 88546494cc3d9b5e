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
    ControllerWithModules,
    Fault,
    Hosted,
    HostedController,
    Player,
    begin_episode,
)
from memg_experiments.evaluation.courts import Courts
from memg_experiments.evaluation.job import (
    OTHER_FORECAST,
    UNPROVEN,
    Chunk,
    ChunkResult,
    EpisodeKey,
    EpisodeResult,
    Job,
)
from memg_experiments.evaluation.plants import trained_on
from memg_experiments.evaluation.run_options import collecting_warnings
from memg_experiments.user_code.dependencies import DataFiles
from memg_experiments.user_code.loading import UserCodeError, attributed_to


class Runner:
    def __init__(self, job: Job) -> None:
        self.job = job
        self._courts = [Courts(eval_set, job.control) for eval_set in job.eval_sets]
        self._oracles = [
            Oracle(eval_set.plant, time_limit_s=job.time_limit_s) for eval_set in job.eval_sets
        ]
        self._players: dict[tuple[int, str], Player] = {}
        self._hosted: dict[tuple[int, str], HostedController] = {}
        self._warnings: dict[tuple[int, str], str] = {}
        self._trained_on: dict[tuple[int, str], dict[str, float]] = {}
        self._folder = tempfile.TemporaryDirectory(prefix="memg-")
        self._specs = {n: spec.unpacked(Path(self._folder.name)) for n, spec in job.specs.items()}
        self.data_files = {name: DataFiles(s.named_files()) for name, s in self._specs.items()}

    def player(self, set_index: int, name: str) -> Player:
        controller, task = self._specs[name].source, self._courts[set_index].task
        if isinstance(controller, Hosted):
            if (set_index, name) not in self._hosted:
                self._close_hosted()  # one process at a time, so that memory stays flat
                self._hosted[set_index, name] = controller.host(task)
                self._warnings[set_index, name] = self._hosted[set_index, name].warning
            return self._hosted[set_index, name]
        if (set_index, name) not in self._players:
            may_cross = self.job.may_cross_forecasts
            with (
                self._recording(name),
                attributed_to(f"controller {name!r}"),
                collecting_warnings(may_cross) as warnings,
            ):
                self._players[set_index, name] = self._specs[name].build(task, self.job.seed)
            self._warnings[set_index, name] = "; ".join(warnings)
            self._trained_on[set_index, name] = trained_on(
                self._players[set_index, name], self.job, set_index
            )
        return self._players[set_index, name]

    def check_named(self) -> None:
        """So that a wrong name, file or model is reported at once."""
        for name, spec in self._specs.items():
            is_model = isinstance(spec.source, Mapping | partial) or hasattr(spec.source, "get_env")
            if is_model or spec.kind not in ("object", "oracle"):
                for set_index in range(len(self.job.eval_sets)):
                    self.player(set_index, name)

    def run(self, key: EpisodeKey) -> EpisodeResult:
        if self._specs[key.controller].kind == "oracle":
            return self._solve(key)
        courts, player = self._courts[key.set_index], self.player(key.set_index, key.controller)
        env = courts.usual
        observation, _ = env.reset(options={"episode": key.episode})
        actions = np.zeros((env.task.episode_steps, len(env.task.action_names)))
        cost = penalty_kwh = seconds = 0.0
        fault = ""
        with (
            self._recording(key.controller),
            attributed_to(f"controller {key.controller!r}, episode {key.episode}"),
        ):
            begin_episode(player)
            for step in range(len(actions)):
                started = time.perf_counter()
                try:
                    action = actions[step] if fault else player.act(observation)
                except Fault as error:
                    actions[step:] = courts.idle_actions(env, key.episode, step)[step:]
                    action, fault = actions[step], f"step {step}: {error}"
                seconds += time.perf_counter() - started
                if step == 0 and courts.env_for(action) is not env:
                    env = courts.controlled
                    env.reset(options={"episode": key.episode})
                    actions = np.zeros((len(actions), len(env.task.action_names)))
                observation, _, _, _, info = env.step(action)
                actions[step] = action
                cost, penalty_kwh = cost + info["cost"], penalty_kwh + info["penalty_kwh"]
        table = env.episode_table()
        extras = _hub_figures(env.plant, table)
        extras |= self._trained_on.get((key.set_index, key.controller), {})
        warning = self._warnings[key.set_index, key.controller]
        warnings = {OTHER_FORECAST: f"{warning}."} if warning else {}
        player = player.player if isinstance(player, ControllerWithModules) else player
        if isinstance(player, PEfficient):
            extras |= player.review(table)
            warnings |= {f"confidence {k}": line for k, line in enumerate(player.warnings)}
        items = costs_by_device(env.task.network, table)
        news = self.data_files[key.controller].news().items()
        files = {path: state for path, state in news if Path(self._folder.name).name not in path}
        return EpisodeResult(
            cost, penalty_kwh, seconds, actions, items, extras, fault, warnings, files
        )

    def run_chunk(self, chunk: Chunk) -> ChunkResult:
        """For a worker, whose finished episodes must not be lost with a later one's error."""
        results: dict[EpisodeKey, EpisodeResult] = {}
        try:
            for key in chunk:
                results[key] = self.run(key)
        except (UserCodeError, SolverError) as error:
            return ChunkResult(results, error)
        return ChunkResult(results)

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

    def _solve(self, key: EpisodeKey) -> EpisodeResult:
        eval_set, started = self.job.eval_sets[key.set_index], time.perf_counter()
        best = self._oracles[key.set_index].solve(key.episode, eval_set.episodes)
        seconds = time.perf_counter() - started
        extras = {"bound": best.bound, "replayed_cost": best.replayed_cost}
        extras |= _hub_figures(eval_set.plant, best.table)
        items = costs_by_device(eval_set.plant.task().network, best.table)
        warnings = {} if best.status == "optimal" else {UNPROVEN: " ".join(best.warnings)}
        return EpisodeResult(
            best.cost, best.penalty_kwh, seconds, best.actions, items, extras, "", warnings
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
