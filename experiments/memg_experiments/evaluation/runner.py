"""Running the episodes of a job in this process."""

import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from memg_baselines import Oracle, PEfficient, SolverError
from memg_baselines.episode import (
    ControlAdapter,
    Controller,
    Schedule,
    replay,
    reset_controller,
    run_episode,
)
from memg_baselines.milp.plan import WITHIN_GAP
from memg_env import Plant
from memg_env.model.ledger import costs_by_device
from memg_experiments.evaluation.controllers import (
    ControllerWithModules,
    Fault,
    Hosted,
    HostedController,
)
from memg_experiments.evaluation.daily import itemise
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
from memg_experiments.explanation.indicators import tallies
from memg_experiments.user_code.data_files import DataFiles
from memg_experiments.user_code.loading import UserCodeError, attributed_to, collecting_warnings

SAVING_GAP = 1e-3  # so a score on long runs is right to its last digit shown
_Built = tuple[int, str, int]  # an evaluation set, a controller, and the steps of its task


class Runner:
    """It holds the job's envs and oracles, and builds each controller once for each task."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.on_day: Callable[[str], object] = lambda name: None  # a controller has played one
        self._envs = [job.env(index) for index in range(len(job.eval_sets))]
        self._oracles = [
            Oracle(
                each.plant, time_limit_s=job.time_limit_s, saving_gap=SAVING_GAP * each.is_in_runs
            )
            for each in job.eval_sets
        ]
        self._log_env: ControlAdapter | None = None
        self._controllers: dict[_Built, Controller] = {}
        self._hosted: dict[_Built, HostedController] = {}
        self._warnings: dict[_Built, str] = {}
        self._trained_on: dict[_Built, dict[str, float]] = {}
        self._folder = tempfile.TemporaryDirectory(prefix="memg-")
        self._specs = {n: spec.unpacked(Path(self._folder.name)) for n, spec in job.specs.items()}
        self.data_files = {name: DataFiles(s.named_files()) for name, s in self._specs.items()}

    def controller(self, set_index: int, name: str, steps: int | None = None) -> Controller:
        """For episodes of so many steps; by default, those of the first."""
        eval_set, controller = self.job.eval_sets[set_index], self._specs[name].source
        steps = steps or eval_set.steps[eval_set.chosen[0]]
        built, task = (set_index, name, steps), eval_set.plant.task(self.job.config.control, steps)
        if isinstance(controller, Hosted):
            if built not in self._hosted:
                self._close_hosted()  # one process at a time, so that memory stays flat
                self._hosted[built] = controller.host(task)
                self._warnings[built] = self._hosted[built].warning
            return self._hosted[built]
        if built not in self._controllers:
            with (
                self._recording(name),
                attributed_to(f"controller {name!r}"),
                collecting_warnings(self.job.config.forecaster is not None) as warnings,
            ):
                self._controllers[built] = self._specs[name].build(task, self.job.seed)
            self._warnings[built] = "; ".join(warnings)
            self._trained_on[built] = trained_on(self._controllers[built], self.job, set_index)
        return self._controllers[built]

    def check_named(self) -> None:
        """So that a wrong name, file or model is reported at once."""
        for name, spec in self._specs.items():
            is_model = isinstance(spec.source, Mapping | partial) or hasattr(spec.source, "get_env")
            if is_model or spec.kind not in ("object", "oracle", "log"):
                for set_index in range(len(self.job.eval_sets)):
                    self.controller(set_index, name)

    def run(self, key: EpisodeKey) -> EpisodeResult:
        if self._specs[key.controller].kind == "oracle":
            return self._solve(key)
        if self._specs[key.controller].kind == "log":
            return self._replay_log(key)
        steps = int(self.job.eval_sets[key.set_index].episodes.lengths[key.episode])
        built = key.set_index, key.controller, steps
        env, controller = self._envs[key.set_index], self.controller(*built)
        eval_set = self.job.eval_sets[key.set_index]
        on_day = partial(self.on_day, key.controller)
        guarded = _IdleAfterFault(controller, env, eval_set.plant.partition.day_steps, on_day)
        with (
            self._recording(key.controller),
            attributed_to(f"controller {key.controller!r}, episode {key.episode}"),
        ):
            trajectory = run_episode(env, guarded, options={"episode": key.episode})
        table = env.episode_table()
        extras = _hub_figures(self.job.plants[key.set_index], table)
        extras |= self._trained_on.get(built, {})
        warning = self._warnings[built]
        warnings = {OTHER_FORECAST: f"{warning}."} if warning else {}
        if isinstance(controller, ControllerWithModules):
            controller = controller.controller
        if isinstance(controller, PEfficient):
            extras |= controller.review(table)
            warnings |= {f"confidence {k}": line for k, line in enumerate(controller.warnings)}
        return EpisodeResult(
            cost=sum(trajectory.costs.tolist()),
            penalty_kwh=sum(trajectory.penalty_kwh.tolist()),
            seconds=trajectory.decision_s,
            actions=trajectory.actions,
            **self.itemised(key, table),
            extras=extras,
            fault=guarded.fault,
            warnings=warnings,
            data_files=self._new_data_files(key.controller),
            used_control=env.uses_control,
        )

    def itemised(self, key: EpisodeKey, table: pd.DataFrame) -> dict[str, Any]:
        """The fields of a result that follow from its table."""
        eval_set = self.job.eval_sets[key.set_index]
        network = eval_set.plant.task(None, len(table)).network
        first_steps = eval_set.days_of(key.episode).first_steps
        daily, penalties = itemise(eval_set.plant, network, table, first_steps)
        return {
            "items": costs_by_device(network, table),
            "daily": daily,
            "penalties": penalties,
            "tallies": tallies(eval_set.plant, network, table),
        }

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

    def _new_data_files(self, name: str) -> dict[str, str]:
        """Without those that came with the job, and were unpacked here."""
        news, unpacked = self.data_files[name].news(), Path(self._folder.name).name
        return {path: state for path, state in news.items() if unpacked not in path}

    def _close_hosted(self) -> None:
        while self._hosted:
            self._hosted.popitem()[1].close()

    def _replay_log(self, key: EpisodeKey) -> EpisodeResult:
        eval_set = self.job.eval_sets[key.set_index]
        assert eval_set.log is not None
        actions = eval_set.log.actions[key.episode]
        self._log_env = self._log_env or self.job.env(key.set_index, actions)
        table = replay(self._log_env, key.episode, actions)
        return EpisodeResult(
            float(table["cost"].sum()),
            float(table["penalty_kwh"].sum()),
            0.0,
            actions,
            extras=_hub_figures(eval_set.plant, table),
            warnings={line: f"{line}." for line in eval_set.log.fit.warnings},
            **self.itemised(key, table),
        )

    def _solve(self, key: EpisodeKey) -> EpisodeResult:
        eval_set, started = self.job.eval_sets[key.set_index], time.perf_counter()
        start = eval_set.initial_stocks.get(key.episode) or None
        oracle = self._oracles[key.set_index]
        best = oracle.solve(key.episode, eval_set.episodes, initial_stocks=start)
        seconds = time.perf_counter() - started
        extras = {"bound": best.bound, "replayed_cost": best.replayed_cost}
        extras |= _hub_figures(eval_set.plant, best.table)
        warnings = (
            {} if best.status in ("optimal", WITHIN_GAP) else {UNPROVEN: " ".join(best.warnings)}
        )
        return EpisodeResult(
            best.cost,
            best.penalty_kwh,
            seconds,
            best.actions,
            extras=extras,
            warnings=warnings,
            **self.itemised(key, best.table),
        )


class _IdleAfterFault:
    """A controller that, once it has raised `Fault`, idles for the rest of the episode."""

    def __init__(
        self,
        controller: Controller,
        env: ControlAdapter,
        day_steps: int,
        on_day: Callable[[], object],
    ) -> None:
        self._controller, self._env = controller, env
        self._day_steps, self._on_day = day_steps, on_day
        self.fault = ""

    def reset(self) -> None:
        reset_controller(self._controller)

    def act(self, observation: Any) -> Any:
        if (self._env.steps_taken + 1) % self._day_steps == 0:
            self._on_day()
        try:
            return self._controller.act(observation)
        except Fault as error:
            self.fault = f"step {self._env.steps_taken}: {error}"
            self._controller = Schedule(self._env.idle_actions())
            return self._controller.act(observation)


def _hub_figures(plant: Plant, table: pd.DataFrame) -> dict[str, Any]:
    if not plant.hubs:
        return {}
    accounts = plant.accounts(table).drop(columns=["internal", "compensation"]).to_dict("index")
    return {f"{hub}.{item}": value for hub, row in accounts.items() for item, value in row.items()}
