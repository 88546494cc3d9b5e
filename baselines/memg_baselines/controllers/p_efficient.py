"""The day-ahead schedule of Wang et al. (2021)."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from memg_baselines.controllers.following import Follower
from memg_baselines.controllers.horizon import window_series
from memg_baselines.optimize.planner import Planner
from memg_baselines.p_efficient import PEfficientPoint, p_efficient_point
from memg_env import Situation, Task
from memg_env.array_types import Floats
from memg_env.ledger import SERIES


class PEfficient:
    """Plans each day once, on forecast loads and the lower p-efficient point of the renewables.

    The point comes from the training days of the same meteorological season. The plan is then
    followed whatever the day brings.
    """

    def __init__(self, task: Task, confidence: float = 0.9) -> None:
        self._task = task
        self._planner = Planner(task.network, task.network.day_steps)
        self._points = _seasonal_points(task, confidence) if task.network.sampled else {}
        self._follower = Follower(task)
        self._planned_cost = 0.0
        self._seasons: list[int] = []

    def act(self, observation: ArrayLike) -> Floats:
        situation = self._task.decode(observation)
        now = situation.step % self._task.network.day_steps
        if situation.step == 0:
            self._planned_cost, self._seasons = 0.0, []
        if now == 0:
            self._plan_day(situation)
        return self._follower.act(situation)

    def review(self, table: pd.DataFrame) -> dict[str, float]:
        """After an episode: the cost planned, and the share of its days that covered the point."""
        figures = {"planned_cost": self._planned_cost}
        if self._points:
            real = table[[SERIES + name for name in self._task.network.sampled]].to_numpy()
            days = zip(self._seasons, real.reshape(len(self._seasons), -1), strict=True)
            figures["coverage"] = float(np.mean([self._points[s].covers(day) for s, day in days]))
        return figures

    def _plan_day(self, situation: Situation) -> None:
        network = self._task.network
        series = window_series(self._task, situation, network.day_steps)
        season = int(_season(np.array(situation.day_of_year)))
        if self._points:
            profiles = self._points[season].profile.reshape(network.day_steps, -1).T
            series |= dict(zip(network.sampled, profiles, strict=True))
        plan = self._planner.solve(series, stocks=situation.stocks)
        self._follower.adopt(plan, series, situation.step)
        self._planned_cost += plan.cost
        self._seasons.append(season)


def _season(day_of_year: np.ndarray) -> np.ndarray:
    """0 from December, 1 from March, 2 from June, 3 from September."""
    return np.searchsorted([60, 152, 244, 335], day_of_year, side="right") % 4


def _seasonal_points(task: Task, confidence: float) -> dict[int, PEfficientPoint]:
    days = task.training.days.select(task.network.sampled)
    days = days.reshape(len(days), -1)
    seasons = _season(task.training.dates.day_of_year.to_numpy())
    return {
        season: p_efficient_point(
            days[seasons == season] if season in seasons else days, confidence
        )
        for season in range(4)
    }
