"""Model predictive control."""

import numpy as np
from numpy.typing import ArrayLike

from memg_baselines.optimize.matrix import Floats
from memg_baselines.optimize.planner import Planner
from memg_env import Situation, Task


def window_series(task: Task, situation: Situation, steps: int) -> dict[str, Floats]:
    """The series over `steps` from the start of today. Steps already past hold zeros."""
    network = task.network
    now = situation.step % network.day_steps
    series = {}
    for name, outlook in situation.outlook.items():
        series[name] = np.zeros(steps)
        series[name][now:] = np.resize(outlook, steps - now)  # past 24 hours, the outlook repeats
    today = slice(situation.step - now, situation.step - now + steps)
    return series | {name: values[today] for name, values in network.timetables.items()}


class MPC:
    """Each step, solves the oracle's model on the observed forecasts and takes the first decision.

    It plans to the end of the episode or of tomorrow, whichever comes first.
    """

    def __init__(self, task: Task) -> None:
        self._task = task
        network = task.network
        lengths = {network.day_steps, min(2 * network.day_steps, network.episode_steps)}
        self._planners = {steps: Planner(network, steps) for steps in lengths}

    def act(self, observation: ArrayLike) -> Floats:
        task, situation = self._task, self._task.decode(observation)
        now = situation.step % task.network.day_steps
        steps = min(max(self._planners), task.episode_steps - situation.step + now)
        plan = self._planners[steps].solve(
            window_series(task, situation, steps),
            start=now,
            stocks=situation.stocks,
            exact_until=now + 1,
        )
        return task.request(situation, {name: kw[now] for name, kw in plan.flows.items()})
