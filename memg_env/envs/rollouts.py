"""Trying actions on the expected series, which is all that a controller may know."""

from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from memg_env.agent.observation import Situation
from memg_env.agent.task import Task
from memg_env.simulator.blind import Blind
from memg_env.simulator.memory import check_memory, state_bytes
from memg_env.simulator.program import new_state
from memg_env.simulator.viable_bounds import viable_bounds
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, check_count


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
        # The kernel plays two days, as if they were an episode. The outlook lies within them, and
        # reaches their end only when that is the true episode's.
        self._steps = min(2 * network.day_steps, network.episode_steps)
        check_memory("count", count, state_bytes(network, self._steps))
        self._state = new_state(network, count, record=False, steps=self._steps)
        self._reach = np.zeros((1, self._steps, len(network.actions), 3))
        self._blind = Blind(network, self._reach)
        self._take = self._blind.stepper(self._state)
        self._far_reach = _reach_on_a_usual_day(task)
        self._seen, self._levels = b"", np.zeros(0)
        self._first = self._now = self._end = 0

    def reset(self, observation: ArrayLike) -> int:
        """Set every copy to the state in one env's `observation`.

        Returns how many steps can be taken: those of the outlook, or to the episode's end.
        """
        values = np.asarray(observation, dtype=float)
        if values.tobytes() != self._seen or values.ndim != 1:  # a planner asks many times
            if not np.isfinite(values).all():
                raise InputError("the observation holds NaN or infinity")
            self._seen, self._now = b"", self._end
            self._expect(self._task.decode(values))
            self._seen = values.tobytes()
        self._state.stocks[:] = self._levels
        self._blind.start_cold(self._state)
        self._now = self._first
        return self._end - self._first

    def step(self, actions: ArrayLike) -> Floats:
        """Take a step with `actions`, [copy, action]. Returns each copy's cost, with penalties."""
        if self._now >= self._end:
            raise ResetNeeded("no step of the outlook is left; call reset(observation)")
        state, actions = self._state, np.asarray(actions)
        if actions.shape != state.actions.shape or actions.dtype.kind not in "fiub":
            raise InputError(
                f"the actions should be numbers of shape {state.actions.shape}: a row for each "
                f"copy, with an entry for each of {', '.join(self._task.action_names)}"
            )
        if not np.isfinite(actions).all():
            raise InputError("actions must be finite")
        state.actions[:] = actions
        if self._take(self._now):
            raise RuntimeError("a step could not be balanced; please report this")
        self._now += 1
        return state.outcome[0].copy()

    @property
    def stocks(self) -> dict[str, Floats]:
        """Each stock's present level in every copy."""
        return dict(zip(self._task.network.stocks, self._state.stocks.T.copy(), strict=True))

    def _expect(self, now: Situation) -> None:
        network, steps = self._task.network, self._steps
        known = {*now.stocks, *(n for n, ahead in now.outlook.items() if np.isfinite(ahead).all())}
        if now.step is None:
            raise InputError("a rollout needs episode_progress, which is not observed")
        if not 0 <= now.step < network.episode_steps:
            raise InputError("the observation is of an episode that is over")
        for name in sorted({*network.stocks, *network.inputs} - known):
            raise InputError(f"a rollout needs {name}, which is not observed")
        start = min(now.step - now.step % network.day_steps, network.episode_steps - steps)
        first = now.step - start
        # The guard looks to the end of tomorrow. For it alone, the outlook repeats.
        leads = np.arange(steps) - first
        series = {name: ahead.take(leads, mode="wrap") for name, ahead in now.outlook.items()}
        timetables = network.timetables_at(now.step, now.hour)
        series |= {name: at[start : start + steps] for name, at in timetables.items()}
        levels = network.observed(now.stocks)
        series = network.with_corridors(series, first, levels)
        for index, name in enumerate(network.series_names):
            self._state.inputs[:, :, index] = series[name]
        closing = self._far_reach[start + steps - 1, :, :2]
        self._reach[:] = viable_bounds(network, series, 1, steps, closing)
        self._levels = np.array([*levels.values()], float)
        lengths = [network.day_steps, steps - first, *map(len, now.outlook.values())]
        self._first, self._end = first, first + min(lengths)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rollouts, (self._task, len(self._state.stocks))  # to be reset before use


def _reach_on_a_usual_day(task: Task) -> Floats:
    """`viable_bounds` of an episode that repeats the first training day, as [step, action, 3].

    A store's reach does not depend on the day.
    """
    network = task.network
    inputs = np.tile(task.training.days.values[0], (network.episode_days, 1))
    return viable_bounds(network, network.series(inputs), 1, network.episode_steps)[0]
