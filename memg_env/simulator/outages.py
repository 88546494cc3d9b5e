"""Outages that are drawn anew for each training episode."""

import numpy as np

from memg_env.agent.task import Task
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats, Singles


def outage_draws(network: Network) -> Floats:
    """For the kernel: see `Draws.outages`."""
    rows = [
        (list(network.inputs).index(name), network.steps_per_hour, *rule.hourly)
        for name, rule in network.outages.items()
        if rule.hourly
    ]
    return np.array(rows, float).reshape(-1, 4)


def announced_draws(task: Task) -> list[int]:
    """The inputs whose outlook is not that of the measured episode, although they are published."""
    inputs = enumerate(task.network.inputs.values())
    return [k for k, each in inputs if each.published and each.outages and each.outages.hourly]


def announce(task: Task, index: int, inputs: Floats, step: int, observations: Singles) -> None:
    """Write the outlook of an input of 0 and 1 from `inputs`, [env, step, input]."""
    day_steps = task.network.day_steps
    ahead, first = inputs[:, step : step + day_steps, index], task.layout.outlook_start
    first += index * day_steps
    observations[:, first : first + ahead.shape[1]] = ahead
