"""Trying actions on the expected series, which is all that a controller may know."""

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from memg_env.agent.observation import Situation
from memg_env.agent.task import Task
from memg_env.model.network import Network
from memg_env.simulator.memory import check_memory, state_bytes
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.simulator.viable_bounds import viable_bounds
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, check_count

OUTCOME_BYTES = 16  # of a step of one copy: its cost and its penalised energy


class Rollouts:
    """Copies of a plant on which a controller can try actions, with the outlook as their future.

    They follow the env's own rules, with its guards, targets and penalties. They are built from the
    task and set by the observation, so they cannot see the true future.

    ## Arguments
    - `task`: the task of the env whose observations they start from.
    - `count`: how many copies step together.
    """

    def __init__(self, task: Task, count: int) -> None:
        if not isinstance(task, Task):
            raise InputError(f"task: should be an env's `task`, not {task!r:.80}")
        check_count("count", count)
        self._task, network = task, task.network
        # The outlook lies within today and tomorrow. It reaches the end of tomorrow, where all
        # targets are settled, only if the episode ends there.
        steps = min(2 * network.day_steps, network.episode_steps)
        check_memory("count", count, state_bytes(network, steps) + OUTCOME_BYTES * steps)
        self._model = RolloutModel(network, steps, count, record=False)
        self._action_shape = count, len(network.actions)
        self._episode_bounds = _episode_bounds(task)
        self._loaded = b""  # the observation that the model holds
        self._first = self._now = self._end = 0  # steps of the model

    def reset(self, observation: ArrayLike) -> int:
        """Set every copy to the state in one env's `observation`.

        Returns how many steps can be taken: those of the outlook, or to the episode's end.
        """
        values = np.asarray(observation, dtype=float)
        if values.tobytes() != self._loaded or values.ndim != 1:  # a planner asks many times
            if not np.isfinite(values).all():
                raise InputError("the observation holds NaN or infinity")
            self._loaded = b""
            self._now = self._end  # no step is left, should it be refused
            self._load(self._task.decode(values))
            self._loaded = values.tobytes()
        self._model.reset()
        self._now = self._first
        return self._end - self._first

    def step(self, actions: ArrayLike) -> Floats:
        """Take a step with `actions`, [copy, action]. Returns each copy's cost, with penalties."""
        if self._now >= self._end:
            raise ResetNeeded("no step of the outlook is left; call reset(observation)")
        actions = np.asarray(actions)
        if actions.shape != self._action_shape or actions.dtype.kind not in "fiub":
            raise InputError(
                f"the actions should be numbers of shape {self._action_shape}: a row for each "
                f"copy, with an entry for each of {', '.join(self._task.action_names)}"
            )
        if not np.isfinite(actions).all():
            raise InputError("actions must be finite")
        costs = self._model.step(self._now, actions)
        self._now += 1
        return costs.copy()

    @property
    def stocks(self) -> dict[str, Floats]:
        """Each stock's present level in every copy."""
        return dict(zip(self._task.network.stocks, self._model.stocks.T.copy(), strict=True))

    def _load(self, now: Situation) -> None:
        network, model = self._task.network, self._model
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

        self._first = first
        outlook_steps = map(len, now.outlook.values())
        self._end = first + min(network.day_steps, steps - first, *outlook_steps)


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
