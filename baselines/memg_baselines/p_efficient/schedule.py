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

    def __init__(
        self,
        network: Network,
        inputs: pd.DataFrame,
        plan: Plan,
        *,
        confidence: float,
        point: pd.DataFrame,
        coverage: float,
        point_warnings: list[str],
        actions: Floats,
        played: pd.DataFrame,
    ) -> None:
        super().__init__(network, inputs, plan)
        self.confidence = confidence
        self.point = point
        self.coverage = coverage
        self.point_warnings = point_warnings  # why the confidence may not hold
        self.actions = actions
        self.played = played

    @cached_property
    def replayed_cost(self) -> float:
        return float(self.played["cost"].sum())

    @cached_property
    def warnings(self) -> list[str]:
        """Why the confidence may not hold, or the plan may not be the cheapest."""
        return self.point_warnings + ([] if self.status == "optimal" else [self._why_unproven()])


class DayAheadScheduler:
    """Plans an episode on each day's point, and then tracks that plan through the real episode.

    It keeps non-anticipativity: a day's point rests on the forecast with which that day begins.
    """

    def __init__(self, plant: Plant, controlled: Network, time_limit_s: float) -> None:
        """`controlled` is the network whose actions a solution lists."""
        self._plant = plant
        self._task = plant.task(steps=controlled.episode_steps)
        self._controlled = controlled
        self._time_limit_s = time_limit_s
        self._tracker = ScheduleTracker(self._task)
        self._finders: dict[tuple[str, ...], PointFinder] = {}  # by their uncertain series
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
        """`plan_on` gives the optimum for some series, from the initial stocks `start`."""
        network = self._task.network
        finder = self._finder_of(uncertain)
        env = self._env_on(episodes)
        options = {"episode": episode, "initial_stocks": start or None}
        real = episodes[episode]

        planned = real.copy()
        covered = []
        warnings = self._leak_warnings(real.index)
        for morning in self._mornings(env, options):
            today = slice(morning.step, morning.step + network.day_steps)
            steps = len(real.iloc[today])  # a run's last day may be short
            real_day = {
                n: np.resize(real[n].iloc[today], network.day_steps) for n in network.inputs
            }
            forecast = self._forecast(morning, real_day)
            levels = network.observed(morning.stocks)
            point, reasons = finder.find(forecast, levels, morning.day_of_year, confidence, kind)
            planned.iloc[today] = np.transpose(
                [(forecast | point)[n][:steps] for n in real.columns]
            )
            if steps == network.day_steps:
                covered.append(finder.covers(point, real_day))
            warnings += reasons

        series = network.series(planned)
        plan = plan_on(series)
        self._tracker.adopt(plan, series, 0)
        tracking = Feedback(lambda observation: self._tracker.act(self._task.decode(observation)))
        actions = run_episode(env, tracking, options=options).actions
        played = env.episode_table()

        controlled = self._controlled.starting_at(start)
        return PEfficientSolution(
            controlled,
            planned,
            plan,
            confidence=confidence,
            point=planned[list(finder.names)],
            coverage=float(np.mean(covered)),
            point_warnings=without_repeats(warnings),
            actions=with_dispatch(actions, played, controlled),
            played=played,
        )

    def _finder_of(self, uncertain: Uncertain) -> PointFinder:
        uncertain = all_by_default(self._task, uncertain)
        names = tuple(supply_kw(self._task, uncertain))
        if names not in self._finders:
            self._finders[names] = PointFinder(self._task, uncertain, self._time_limit_s)
        return self._finders[names]

    def _env_on(self, episodes: Episodes) -> MicrogridEnv:
        if self._env is None or self._env.episodes is not episodes:
            self._env = MicrogridEnv(self._plant, split=episodes)
        return self._env

    def _mornings(self, env: MicrogridEnv, options: dict[str, Any]) -> list[Situation]:
        """The situation at the start of each day. No action changes a forecast, so it idles."""
        day_steps = self._task.network.day_steps
        steps = (self._task.network.episode_days - 1) * day_steps
        idle = run_episode(env, idling(env), options=options, steps=steps, keep_observations=True)
        return [self._task.decode(observation) for observation in idle.observations[::day_steps]]

    def _forecast(self, morning: Situation, real_day: Mapping[str, Floats]) -> dict[str, Floats]:
        """What is published in advance is taken in full precision, and not as it is observed."""
        network = self._task.network
        known = [n for n, each in network.inputs.items() if each.published and not each.issues]
        forecast = window_series(self._task, morning, network.day_steps)
        return forecast | {name: real_day[name] for name in known}

    def _leak_warnings(self, time: pd.Index) -> list[str]:
        if not np.isin(time.to_numpy(), self._task.training.days.wall_clock[:, 0]).any():
            return []
        return [
            "This episode is among the training days, so the point has seen it. "
            "Solve one of the test split; the plant's `splits` hold such days out."
        ]
