"""Planning from the present step on the oracle's model, and following the plan."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from memg_baselines.optimize.planner import Planner
from memg_env import Situation, Task
from memg_env.array_types import Floats


def window_series(task: Task, situation: Situation, steps: int) -> dict[str, Floats]:
    """The series over `steps` from the start of today. Steps already past hold zeros."""
    network = task.network
    now = situation.step % network.day_steps
    series = {}
    for name, outlook in situation.outlook.items():
        series[name] = np.zeros((*outlook.shape[:-1], steps))
        # Past 24 hours, the outlook repeats.
        series[name][..., now:] = outlook.take(np.arange(steps - now), axis=-1, mode="wrap")
    today = slice(situation.step - now, situation.step - now + steps)
    return series | {name: values[today] for name, values in network.timetables.items()}


def follow(task: Task, situation: Situation, flows: Mapping[str, Floats]) -> Floats:
    """The action for this step of a plan that starts with today."""
    now = situation.step % task.network.day_steps
    planned = {name: kw[now] for name, kw in flows.items()}
    return task.network.action_following(task.present(situation) | planned)


class RollingHorizon:
    """Plans to the end of the episode or of tomorrow, and takes the plan's first decision."""

    def __init__(self, task: Task, scenarios: int = 1) -> None:
        self._task = task
        network = task.network
        lengths = {network.day_steps, min(2 * network.day_steps, network.episode_steps)}
        self._planners = {
            steps: Planner(network, steps, scenarios=scenarios, breaks_ties=True)
            for steps in lengths
        }

    def decide(self, situation: Situation, outlook: Mapping[str, Floats]) -> Floats:
        """`outlook` takes the place of the situation's own; a series may be [scenario, step]."""
        task = self._task
        now = situation.step % task.network.day_steps
        steps = min(max(self._planners), task.episode_steps - situation.step + now)
        expected = replace(situation, outlook={**situation.outlook, **outlook})
        series = window_series(task, expected, steps)
        planner = self._planners[steps]
        plan = planner.solve(series, start=now, stocks=situation.stocks, exact_until=now + 1)
        return follow(task, situation, plan.flows)
