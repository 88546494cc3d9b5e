"""The chance-constrained day-ahead schedule of Wang et al. (2021), as a controller."""

import numpy as np
import pandas as pd

from memg_baselines.baseline import Baseline
from memg_baselines.mpc.horizon import window_series
from memg_baselines.oracle.planner import Planner
from memg_baselines.p_efficient.calibration import Uncertain
from memg_baselines.p_efficient.day_points import (
    PointFinder,
    PointKind,
    Profiles,
    check_point_options,
    without_repeats,
)
from memg_baselines.p_efficient.tracker import ScheduleTracker
from memg_env import Situation, Task
from memg_env.model.ledger import SERIES
from memg_env.utils.array_types import Floats


class PEfficient(Baseline):
    """Plans each day once, on its p-efficient point and the other series' forecasts.

    The point is a pessimistic day. The plan is then tracked, except where a safety filter finds
    that this would risk a penalty.

    ## Arguments
    - `task`: that of the env to be played.
    - `confidence`: the share of days that should stay on the safe side of the point; above 0 and at
      most 1.
    - `uncertain`: what the point bounds: "renewables", "loads", "all", or names of devices or
      series. None is the renewables, or the loads if there are none.
    - `point`: "calibrated", "in-sample" or "cheapest", as in `Oracle.solve`.

    ## Attributes
    - `warnings`: says where the confidence may not have held in this episode.
    """

    def __init__(
        self,
        task: Task,
        confidence: float = 0.9,
        *,
        uncertain: Uncertain = None,
        point: PointKind = "calibrated",
    ) -> None:
        check_point_options(confidence, point)
        super().__init__(task)
        self._confidence = confidence
        self._kind: PointKind = point
        self._planner = Planner(task.network, task.network.day_steps)
        self._points = PointFinder(task, uncertain)
        self._tracker = ScheduleTracker(task)
        self._planned_cost = 0.0
        self._planned_day: int | None = None
        self._daily_points: list[Profiles] = []
        self.warnings: list[str] = []

    def _decide(self, situation: Situation) -> Floats:
        if situation.step == 0:
            self._planned_cost = 0.0
            self._daily_points = []
            self.warnings = []
        day, now = divmod(situation.step, self._task.network.day_steps)
        if now == 0 or day != self._planned_day:
            self._planned_day = None  # so that the next step tries again if the solver fails
            self._plan_day(situation)
            self._planned_day = day
        return self._tracker.act(situation)

    def review(self, table: pd.DataFrame) -> dict[str, float]:
        """After an episode: the cost planned, and the share of its days that covered the point."""
        figures = {"planned_cost": self._planned_cost}
        names = self._points.names
        if names:
            real = table[[SERIES + name for name in names]].to_numpy()
            day_steps = self._task.network.day_steps
            days = real[: len(real) // day_steps * day_steps].reshape(-1, day_steps, len(names))
            covered = [
                self._points.covers(point, dict(zip(names, day.T, strict=True)))
                for point, day in zip(self._daily_points, days, strict=False)
            ]
            figures["coverage"] = float(np.mean(covered))
        return figures

    def _plan_day(self, situation: Situation) -> None:
        network = self._task.network
        series = window_series(self._task, situation, network.day_steps)
        levels = network.observed(situation.stocks)
        point, warnings = self._points.find(
            series, levels, situation.day_of_year, self._confidence, self._kind
        )
        plan = self._planner.solve(series | point, stocks=situation.stocks)
        first_step = situation.step - situation.step % network.day_steps
        self._tracker.adopt(plan, series | point, first_step)
        self._planned_cost += plan.cost
        self._daily_points.append(point)
        self.warnings = without_repeats([*self.warnings, *warnings])
