"""Playing the steps ahead on several courses, for their penalties alone."""

from dataclasses import replace
from typing import Any

import numpy as np

from memg_env.kernel.arrays import State
from memg_env.kernel.batch import roll_out
from memg_env.kernel.jit import specialise
from memg_env.model.network import Network
from memg_env.simulator.program import build_program, new_state, recorded_names
from memg_env.utils.array_types import Floats

ALL = slice(None)


class Rehearsal:
    """Unlike `Playback`, it begins in any step, and need not go on to the episode's end."""

    def __init__(self, network: Network, courses: int, most_days: int) -> None:
        self._made_from = network, courses, most_days
        self._network = network
        self._program = build_program(network)
        self._state = new_state(replace(network, episode_days=most_days), courses, record=True)
        self._states = [State._make(a[k : k + 1] for a in self._state) for k in range(courses)]
        steps, names = most_days * network.day_steps, recorded_names(network)
        penalties = [name for name, flow in network.flows.items() if flow.is_penalty]
        self._penalised_hours = np.isin(names, penalties) * network.step_hours
        self._first_stock = len(names) - len(network.stocks)
        self._negligible = np.array([network.negligible(s) for s in network.stocks.values()])
        self._actions = np.zeros((steps, len(network.actions)))
        self._unread = np.zeros(steps), np.zeros((steps, self._state.basis.shape[1]))
        self._owed = np.zeros((2, courses, 0, len(network.stocks)))
        reach = np.zeros((steps, len(network.actions), 3))
        arguments = self._program, self._states[0], self._actions, reach, 0, *self._unread
        self._kernel = specialise(roll_out, *arguments)

    def expect(self, courses: Floats, owed: Floats) -> None:
        """`courses` is [course, step, series], and `owed` is from `owed_levels`."""
        self._state.inputs[:, : courses.shape[1]] = courses
        self._owed = owed

    def play(self, opening: Floats, first: Floats, reach: Floats, which: slice = ALL) -> Floats:
        """The penalised kWh, [course, step], of the actions `first`, [step, action], and no more.

        `opening` is [course, stock]. `reach` is shaped as the result of `viable_bounds`, and
        the kernel keeps each store between those levels as far as it can.
        """
        steps = reach.shape[1]
        self._state.stocks[which] = opening[which]
        actions = self._actions[:steps]
        actions[: len(first)], actions[len(first) :] = first, 0.0
        for state, levels in zip(self._states[which], reach[which], strict=True):
            self._kernel(self._program, state, actions, levels, 0, *self._unread)
        record = self._state.record[which, :steps]
        levels = record[..., self._first_stock :]
        lowest, highest = self._owed[:, which, :steps]
        missed = np.maximum(lowest - levels, levels - highest)
        return record @ self._penalised_hours + missed.sum(-1, where=missed > self._negligible)

    @property
    def levels(self) -> Floats:
        """[course, step, stock]: after each step that was last played."""
        return self._state.record[:, : self._owed.shape[2], self._first_stock :]

    def __reduce__(self) -> tuple[Any, ...]:
        return Rehearsal, self._made_from  # a pickled program would lose its shared views


def owed_levels(network: Network, courses: Floats) -> Floats:
    """[lowest and highest, course, step, stock]: the levels beyond which a stock is penalised."""
    count, steps, _ = courses.shape
    series = dict(zip(network.series_names, courses.transpose(2, 0, 1), strict=True))
    owed = np.full((2, count, steps, len(network.stocks)), np.inf)
    owed[0] = -np.inf
    for index, stock in enumerate(network.stocks.values()):
        lowest, highest = owed[..., index]
        if stock.target is not None:
            period = network.day_steps if stock.daily else steps
            lowest[:, period - 1 :: period] = stock.target
            highest[:, period - 1 :: period] = np.inf if stock.may_exceed else stock.target
        if stock.due:
            np.maximum(lowest, stock.due.evaluate(series), out=lowest)
    return owed
