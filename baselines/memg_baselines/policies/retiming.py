"""Showing an episode of one length to a policy that was trained on another."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from memg_env import Task
from memg_env.agent.observation import CLOCK, EpisodeClock
from memg_env.model.network import Network
from memg_env.model.periods import GoesOn, Period, Times, bounds_of
from memg_env.utils.array_types import Singles

Steps = NDArray[np.int64]

PROGRESS = CLOCK.index("episode_progress")
# An observation does not tell its year, so after February its date is uncertain by a day.
COMMON_YEAR, LEAP_YEAR = np.datetime64("2023", "m"), np.datetime64("2024", "m")


class Retiming:
    """The episode appears as a row of episodes of the trained length, and the last ends with it.

    Progress starts anew in each, outlooks are zero beyond its end, and billing periods are cut to
    it, as they were in training. A running total, such as emissions, appears as what it would be
    there at its rate so far.
    """

    def __init__(self, trained: EpisodeClock, task: Task) -> None:
        network, first = task.network, task.layout.outlook_start
        self._trained, self._played, self._network = trained, task.layout.episode_clock, network
        self._trained_steps = trained.episode_steps
        self._step = np.timedelta64(60 // network.steps_per_hour, "m")
        self._lead = np.zeros(len(task.observation_names))
        end = task.layout.events_start
        self._lead[first:end] = np.arange(end - first) % network.day_steps
        self._totals = _running_totals(network)
        self._calendars = {
            first + index * network.day_steps: each.calendar
            for index, each in enumerate(network.inputs.values())
            if each.calendar
        }

    def __call__(self, observation: ArrayLike) -> Singles:
        """For one observation, or a batch."""
        shown = np.array(observation, np.float32, order="C")
        rows = shown.reshape(-1, len(self._lead))  # a view
        length, steps = self._trained_steps, self._network.episode_steps
        step = np.round(self._played.step(*rows[:, :2].T.astype(float))).astype(np.int64)
        steps_left = np.minimum(length - step % length, steps - step)
        trained_step = length - steps_left
        rows[:, PROGRESS] = self._trained.progress(trained_step)
        for entry, period in self._totals.items():
            most = self._steps_into(period, rows) if period else max(length, steps)
            rows[:, entry] *= np.minimum(trained_step, most) / np.minimum(step, most).clip(min=1)
        if self._calendars:
            self._cut_calendars(rows, trained_step)
        rows *= self._lead < steps_left.clip(min=1)[:, None]
        return shown

    def _steps_into(self, period: Period, rows: Singles) -> Steps:
        times = (_present(rows, year) for year in (COMMON_YEAR, LEAP_YEAR))
        return np.maximum(*((now - bounds_of(period, now)[0]) // self._step for now in times))

    def _cut_calendars(self, rows: Singles, trained_step: Steps) -> None:
        steps, leads = np.arange(self._trained_steps), np.arange(self._network.day_steps)
        clock = _present(rows, COMMON_YEAR)[:, None] + (steps - trained_step[:, None]) * self._step
        ahead = np.minimum(trained_step[:, None] + leads, steps[-1])
        for first, rule in self._calendars.items():
            rows[:, first + leads] = np.take_along_axis(rule(clock), ahead, axis=1)


def gained_in_runs(observed: Sequence[str], task: Task) -> list[str]:
    """The calendar inputs that come with billing an unbroken plant's peak by the month."""
    known = {entry.partition("[+")[0] for entry in observed}
    rising = _peak_charges(task)
    return [
        name
        for name, each in task.network.inputs.items()
        if each.calendar and name not in known and name.rpartition(".")[0] in rising
    ]


def actions_in_runs(trained: Sequence[str], task: Task) -> list[str]:
    """A policy's actions as an unbroken plant names them, which reserves no peak but has a floor.

    They stay as they are if the two differ in anything else.
    """
    usual, reserves = task.without_control().action_names, _peak_charges(task)
    if reserves.isdisjoint(trained) or any(
        name not in trained and not name.endswith(".floor") for name in usual
    ):
        return list(trained)
    return [*usual, *(name for name in trained if name not in usual and name not in reserves)]


def _peak_charges(task: Task) -> set[str]:
    return {task.network.stocks[peak.stock].device for peak in task.network.peaks}


def _running_totals(network: Network) -> dict[int, Period | None]:
    """The entries that sum an amount over the episode, or over a period of the calendar."""
    periods = {
        name: each.calendar.period
        for name, each in network.inputs.items()
        if isinstance(each.calendar, GoesOn)
    }
    return {
        entry: next((periods[name] for name in periods if name in stock.update.symbols), None)
        for entry, stock in enumerate(network.stocks.values(), len(CLOCK))
        if stock.name.endswith(("_kwh", "_kg"))
        and not stock.is_store
        and stock.name in stock.update.symbols
        and stock.update.symbols.isdisjoint(network.timetables)
    }


def _present(rows: Singles, year: np.datetime64) -> Times:
    def position(name: str, period: int) -> Steps:
        angle = np.arctan2(rows[:, CLOCK.index(f"{name}_sin")], rows[:, CLOCK.index(f"{name}_cos")])
        return np.asarray(np.round(angle / (2 * np.pi) * period) % period, np.int64)

    minutes = 1440 * position("season", 366) + position("hour", 1440)
    return year + minutes.astype("timedelta64[m]")
