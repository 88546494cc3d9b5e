"""An episode's p-efficient schedule: planned on the point, and played on what really came."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from memg_baselines.episode import Feedback, idling, run_episode, with_dispatch
from memg_baselines.milp.plan import Plan
from memg_baselines.mpc.horizon import window_series
from memg_baselines.oracle.solution import Solution
from memg_baselines.p_efficient.calibration import Uncertain, all_by_default, supply_kw
from memg_baselines.p_efficient.day_points import PointFinder, PointKind, without_repeats
from memg_baselines.p_efficient.tracker import ScheduleTracker
from memg_env import MicrogridEnv, Plant, Situation
from memg_env.data.episodes import Episodes
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


class PEfficientSolution(Solution):
    """A schedule that was planned before the day was known, and what came of following it.

    `Oracle.solve` returns one when it is given a confidence; you do not build one yourself. It has
    all that a `Solution` has. Of those, `cost`, `bound`, `status`, `costs` and `table` describe the
    plan.

    ## Attributes
    - `confidence`: the share of days that the plan was asked to be safe on.
    - `point`: the uncertain series as they were planned on, with a row for each step.
    - `coverage`: the share of the episode's days that stayed on the safe side of the point.
    - `actions`: those that follow the plan through the real episode, as [step, action].
    - `played`: the episode table of those actions.
    - `replayed_cost`: what they cost.
    - `reachable`: whether that was no more than planned.
    """

    confidence: float
    point: pd.DataFrame
    coverage: float
    played: pd.DataFrame
    point_warnings: list[str]  # the warnings about its confidence

    @cached_property
    def replayed_cost(self) -> float:
        return float(self.played["cost"].sum())

    @cached_property
    def warnings(self) -> list[str]:
        """Why the confidence may not hold, or the plan may not be the cheapest."""
        return self.point_warnings + ([] if self.status == "optimal" else [self._why_unproven()])


class DayAheadScheduler:
    """Each day's point rests on the outlook with which the env begins that day."""

    def __init__(self, plant: Plant, controlled: Network, time_limit_s: float) -> None:
        """`controlled` is the network whose actions a solution lists."""
        self._plant, self._task = plant, plant.task()
        self._controlled = controlled
        self._time_limit_s = time_limit_s
        self._follower = ScheduleTracker(self._task)
        self._points: dict[tuple[str, ...], PointFinder] = {}
        self._env: MicrogridEnv | None = None

    def solve(
        self,
        episodes: Episodes,
        episode: int,
        plan_on: Callable[[Mapping[str, Floats]], Plan],
        confidence: float,
        uncertain: Uncertain,
        kind: PointKind,
        start: Mapping[str, float],
    ) -> PEfficientSolution:
        network, points, real = self._task.network, self._points_of(uncertain), episodes[episode]
        if self._env is None or self._env.episodes is not episodes:
            self._env = MicrogridEnv(self._plant, split=episodes)
        options = {"episode": episode, "initial_stocks": start or None}
        planned, covered, doubts = real.copy(), [], self._leak_doubts(real.index)
        for morning in self._mornings(self._env, options):
            today = slice(morning.step, morning.step + network.day_steps)
            came = {name: real[name].to_numpy()[today] for name in network.inputs}
            series = window_series(self._task, morning, network.day_steps)
            known = [n for n, each in network.inputs.items() if each.published and not each.issues]
            series |= {name: came[name] for name in known}
            point, today_doubts = points.find(
                series, network.observed(morning.stocks), morning.day_of_year, confidence, kind
            )
            planned.iloc[today] = np.transpose([(series | point)[name] for name in real.columns])
            covered.append(points.covers(point, came))
            doubts += today_doubts

        series = network.series(planned)
        plan = plan_on(series)
        self._follower.adopt(plan, series, 0)
        solution = PEfficientSolution(self._controlled.starting_at(start), planned, plan)
        solution.actions, solution.played = self._play(self._env, options)
        solution.confidence, solution.point = confidence, planned[list(points.names)]
        solution.coverage, solution.point_warnings = (
            float(np.mean(covered)),
            without_repeats(doubts),
        )
        return solution

    def _points_of(self, uncertain: Uncertain) -> PointFinder:
        uncertain = all_by_default(self._task, uncertain)
        names = tuple(supply_kw(self._task, uncertain))
        if names not in self._points:
            self._points[names] = PointFinder(self._task, uncertain, self._time_limit_s)
        return self._points[names]

    def _leak_doubts(self, time: pd.Index) -> list[str]:
        if not np.isin(time.to_numpy(), self._task.training.days.wall_clock[:, 0]).any():
            return []
        return [
            "This episode is among the training days, so the point has seen it. "
            "Solve one of the test split; the plant's `splits` hold such days out."
        ]

    def _mornings(self, env: MicrogridEnv, options: dict[str, Any]) -> list[Situation]:
        """No action changes an outlook, so idling leads to each day's."""
        day_steps = self._task.network.day_steps
        steps = self._task.episode_steps - day_steps
        idle = run_episode(env, idling(env), options=options, steps=steps, keep_observations=True)
        return [self._task.decode(observation) for observation in idle.observations[::day_steps]]

    def _play(self, env: MicrogridEnv, options: dict[str, Any]) -> tuple[Floats, pd.DataFrame]:
        """Devices under `control` are asked for what the env made them do."""
        network = self._controlled.starting_at(options["initial_stocks"] or {})
        tracking = Feedback(lambda observation: self._follower.act(self._task.decode(observation)))
        actions = run_episode(env, tracking, options=options).actions
        table = env.episode_table()
        return with_dispatch(actions, table, network), table
