"""The env's own rules from a situation on, with the outlook as their future."""

from functools import lru_cache
from threading import Lock

import numpy as np
from numpy.typing import ArrayLike

from memg_env.agent.observation import Situation
from memg_env.agent.task import Task
from memg_env.model.network import Network
from memg_env.simulator.action_decoder import ActionDecoder
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.meters import Meters, last_step
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.simulator.viable_bounds import viable_bounds
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


def model_steps(network: Network) -> int:
    """The outlook lies within today and tomorrow.

    It reaches the end of tomorrow, where all targets are settled, only if the episode ends there.
    """
    return min(2 * network.day_steps, network.episode_steps)


class OutlookModel:
    def __init__(self, task: Task, copies: int) -> None:
        self._network = task.network
        self.model = RolloutModel(task.network, model_steps(task.network), copies, record=False)
        self._episode_bounds = _episode_bounds(task)

    def load(self, now: Situation) -> range:
        """Returns the steps of `model` that the outlook covers. Call its `reset` next."""
        network, model = self._network, self.model
        _check_observed(network, now)
        today = now.step // network.day_steps
        start = max(min(today, network.episode_days - 2), 0) * network.day_steps
        end = min(start + model.steps, network.episode_steps)  # a run's last day may be short
        steps = end - start
        model.episode_ends[:] = np.arange(model.steps) == steps - 1
        first = now.step - start

        # The action projection looks to the end of tomorrow. For it alone, the outlook repeats.
        leads = np.arange(steps) - first
        series = {name: ahead.take(leads, mode="wrap") for name, ahead in now.outlook.items()}
        timetables = network.timetables_at(now.step, now.hour)
        series |= {name: values[start:end] for name, values in timetables.items()}
        levels = network.observed(now.stocks)
        series = network.with_corridors(series, first, levels)
        for name in network.series_names:
            model.set_series(name, series[name])
        model.initial_stocks[:] = list(levels.values())
        final_bounds = self._episode_bounds[end - 1, :, :2]
        model.bounds = viable_bounds(network, series, 1, steps, final_bounds)

        outlook_steps = map(len, now.outlook.values())
        return range(first, first + min(network.day_steps, steps - first, *outlook_steps))


@lru_cache(maxsize=4)
def _one_copy(task: Task) -> tuple[OutlookModel, Meters, Lock]:
    return OutlookModel(task, 1), Meters(task.network), Lock()


def setpoints(task: Task, now: Situation, action: ArrayLike) -> dict[str, float]:
    """See `Task.setpoints`."""
    decoder = ActionDecoder(task, EnvConfig(), ())
    actions = decoder.decode(action)[None].astype(float)
    decoder.check_finite(actions)
    outlook, meters, lock = _one_copy(task)
    with lock:
        steps = outlook.load(now)
        outlook.model.reset()
        outlook.model.step(steps.start, actions)
        readings = meters.read(last_step(outlook.model.program).tobytes())
    return {name: kw for name, kw in readings.items() if name.endswith("_kw")}


def _check_observed(network: Network, now: Situation) -> None:
    if now.step is None:
        raise InputError("a rollout needs episode_progress, which is not observed")
    if not 0 <= now.step < network.episode_steps:
        raise InputError("the observation is of an episode that is over")
    known = {name for name, ahead in now.outlook.items() if np.isfinite(ahead).all()}
    if missing := {*network.stocks, *network.inputs} - {*now.stocks, *known}:
        raise InputError(f"a rollout needs {min(missing)}, which is not observed")


def _episode_bounds(task: Task) -> Floats:
    """[step, action, 3]: the viable bounds of an episode that repeats the first training day.

    Those of a store do not depend on the day.
    """
    network = task.network
    inputs = np.tile(task.training.days.values[0], (network.episode_days, 1))
    inputs = inputs[: network.episode_steps]
    return viable_bounds(network, network.series(inputs), 1, network.episode_steps)[0]
