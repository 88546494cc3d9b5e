"""Laying out the plant's choice of forecast for the kernel.

It is a second pass over the observations, so the default forecast pays nothing for the others.
"""

from collections.abc import Callable

import numpy as np

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.data.issue import Issue, issued_until
from memg_env.forecasts import compiled as kernel
from memg_env.forecasts.compiled_simulated import Weather, simulate_batch
from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.kernel.constants import RUNS_PER_DAY
from memg_env.simulator.split_arrays import positions
from memg_env.simulator.threads import bind
from memg_env.utils.array_types import Singles

# It is called with each step of an episode in turn, and that step's observations.
Rewrite = Callable[[int, Singles], object]
Tables = tuple[SplitArrays, Observer, State]

KINDS = {
    "persistence": kernel.PERSISTENCE,
    "none": kernel.NONE,
    "yesterday": kernel.YESTERDAY,
}


def bind_forecasts(task: Task, episodes: Episodes, tables: Tables, threads: int) -> Rewrite | None:
    """None if the default forecast stands."""
    training, choice = task.training, task.training.choice
    if not training.measured or (training.kind == "default" and not training.issued):
        return None
    if choice.kind == "simulated" and not choice.is_perfect:
        return Simulated(task, tables, threads)
    until = np.empty((*episodes.wall_clock.shape, len(training.issued)), np.uint32)
    for own, minute in enumerate(training.issued.values()):
        until[..., own] = issued_until(episodes.wall_clock, Issue(minute))
    gains = training.yesterday.gains if training.kind == "yesterday" else np.zeros((0,) * 5)
    forecasts = kernel.Forecasts(
        kind=kernel.PERFECT if choice.is_perfect else KINDS.get(training.kind, kernel.DEFAULT),
        own=positions(task, tuple(training.issued)),
        issued_until=until,
        gains=np.ascontiguousarray(gains, np.float32),
        scratch=np.zeros(task.network.day_steps + 1),
    )
    own_arguments = [
        (forecasts._replace(scratch=forecasts.scratch.copy()), *tables) for _ in range(threads)
    ]
    return bind(kernel.forecast_batch, own_arguments, len(tables[2].episode), 0, _observations())


class Simulated:
    def __init__(self, task: Task, tables: Tables, threads: int) -> None:
        model, steps = task.training.simulated, task.network.day_steps
        envs, series = len(tables[2].episode), len(task.network.measured)
        scales = task.layout.input_scales[positions(task, task.network.measured)]
        limits = np.stack([task.training.forecaster.floor, model.ceiling / scales], axis=1)
        weather = Weather(
            seed=np.uint64(model.seed),
            skills=model.skills.astype(np.float32),
            weights=model.weights.astype(np.float32),
            normals=model.normals,
            across_series=np.ascontiguousarray(model.across_series, np.float32),
            across_steps=model.across_steps,
            limits=limits.astype(np.float32),
            signal=np.zeros((envs, 2, series, steps), np.float32),
            seen=np.zeros((envs, steps, series, 2), np.float32),
            scratch=np.zeros((series + 2, steps), np.float32),
        )
        own = [(weather._replace(scratch=weather.scratch.copy()), *tables) for _ in range(threads)]
        self._simulate = bind(simulate_batch, own, envs, 0, True, _observations())
        self._run_steps = steps // RUNS_PER_DAY
        self.has_run = False  # an env that was unpickled or restored begins in the middle of one

    def __call__(self, step: int, observations: Singles) -> None:
        self._simulate(step, step % self._run_steps == 0 or not self.has_run, observations)
        self.has_run = True


def _observations() -> Singles:
    return np.empty((1, 1), np.float32)
