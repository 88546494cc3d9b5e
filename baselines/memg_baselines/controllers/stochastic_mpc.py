"""Model predictive control over scenarios."""

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.controllers.horizon import RollingHorizon
from memg_env import InputError, Situation, Task
from memg_env.array_types import Floats
from memg_env.series.seasons import WEEKS, nearest_days


class StochasticMPC:
    """Each step, takes the one decision that is cheapest on average over scenarios of the day.

    A scenario is the observed forecast plus the errors that the default forecaster made, from this
    hour on, on one training day of this season. So PV and loads keep their joint course. Later
    decisions may differ between scenarios.
    """

    def __init__(self, task: Task, scenarios: int = 10) -> None:
        if scenarios < 1:
            raise InputError(f"scenarios: should be at least 1, not {scenarios}")
        self._task = task
        self._days = task.training.days.select(task.forecast_names)
        self._seasons = nearest_days(task.training.dates)
        self._count = min(scenarios, self._seasons.shape[1]) if task.forecast_names else 1
        self._horizon = RollingHorizon(task, self._count)

    def act(self, observation: ArrayLike) -> Floats:
        situation = self._task.decode(observation)
        return self._horizon.decide(situation, self._scenarios(situation))

    def _scenarios(self, situation: Situation) -> dict[str, Floats]:
        task, forecaster = self._task, self._task.training.forecaster
        now = situation.step % task.network.day_steps
        season = self._seasons[(situation.day_of_year - 1) * WEEKS // 366]
        past, future = np.split(self._days[season], [now + 1], axis=1)
        forecast = forecaster.predict(past, task.training.days.wall_clock[season, 0])
        errors = future - forecast[:, : future.shape[1]]
        # One day from each stratum of total error, so that few scenarios span the range.
        ranked = errors.sum(axis=(1, 2)).argsort(kind="stable")
        errors = errors[
            [stratum[len(stratum) // 2] for stratum in np.array_split(ranked, self._count)]
        ]
        errors -= errors.mean(axis=0)
        scenarios = {}
        for index, name in enumerate(task.forecast_names):
            values = np.tile(situation.outlook[name], (self._count, 1))
            values[:, 1 : 1 + errors.shape[1]] += errors[..., index]
            scenarios[name] = np.maximum(values, forecaster.floor[index])
        return scenarios
