"""The cars to expect at charging stations, as the training days suggest; see `events.py`.

A car that is there goes on as a plain charger would serve it. A free station gets a car with the
chance that it had in that hour and kind of day. That car is like one of those that came then, to
any station. The inputs are each station's `ENTRIES`, then the count of cars, then the weekday.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.seasons import KINDS_OF_DAY, kind_of_day
from memg_env.data.sessions import ENTRIES, HOURS, MAY_LAG, NEED, PLAIN, STAYS
from memg_env.forecasts.events import Moment, has_next_step
from memg_env.utils.array_types import Floats

POOLED_HOURS = 4.0  # of a station's being free, which count as much as all stations' mean chance
LONGEST_HOURS = 72  # for which a mean car is followed
SECOND = 1 / 3600  # in hours


@dataclass(frozen=True)
class Arrivals:
    max_kw: float
    entries: int  # how many of `ENTRIES` a station has

    def fit(self, days: Floats, wall_clock: NDArray[np.datetime64]) -> "ExpectedCars":
        return ExpectedCars(self, days, wall_clock)


class ExpectedCars:
    def __init__(self, rule: Arrivals, days: Floats, wall_clock: NDArray[np.datetime64]) -> None:
        self._max_kw, self._entries = rule.max_kw, rule.entries
        self._step_hours = dt = 24 / days.shape[1]
        cars = days[..., :-2].reshape(wall_clock.size, -1, rule.entries)
        time = pd.DatetimeIndex(wall_clock.ravel())
        cells = _cells(time.day_of_week.to_numpy(), time.hour.to_numpy())
        follows = np.append(False, has_next_step(wall_clock))[:, None]
        was_left = np.roll(cars[..., HOURS], 1, axis=0) - dt
        is_free = follows & (was_left < SECOND / 2)
        is_new = follows & (cars[..., HOURS] > np.maximum(was_left, 0) + SECOND / 2)

        self._chances = np.zeros((KINDS_OF_DAY * 24, cars.shape[1]))  # [cell, station]
        self._pools: list[Floats] = []  # for each cell, [car, entry] in the step of its arrival
        self._means: list[Floats] = []  # for each cell, [step, entry, and last whether it is there]
        for cell in range(KINDS_OF_DAY * 24):
            rows = cells == cell if (cells == cell).any() else cells % 24 == cell % 24
            came, free = is_new[rows].sum(axis=0), is_free[rows].sum(axis=0)
            pooled, weight = came.sum() / max(free.sum(), 1), POOLED_HOURS / dt
            self._chances[cell] = np.minimum((came + weight * pooled) / (free + weight), 1)
            self._pools.append(pool := cars[rows][is_new[rows]])
            entries = self._stays(pool, round(LONGEST_HOURS / dt))
            self._means.append(entries.sum(axis=1) / max(len(pool), 1))

    def expected(self, present: Floats, now: Moment, steps: int) -> Floats:
        """The mean. It is exact for the cars that are there, until they leave."""
        cars, cells, weekdays = self._known(present, now, steps)
        for step, cell in enumerate(cells.tolist()[1:], start=1):
            if len(self._pools[cell]):
                chance = self._chances[cell] * np.maximum(1 - cars[step, :, -1], 0)
                mean = self._means[cell][: steps - step, None]
                cars[step : step + len(mean)] += mean * chance[:, None]
        return self._as_inputs(cars, weekdays, present)

    def drawn(
        self, present: Floats, now: Moment, steps: int, count: int, rng: np.random.Generator
    ) -> Floats:
        known, cells, weekdays = self._known(present, now, steps)
        cars = np.repeat(known[:, None], count, axis=1)
        # Counted from the end, so that one seed gives like cars while the present moves on.
        luck, picks = rng.random((steps, 2, *cars.shape[1:3]))[::-1].swapaxes(0, 1)
        for step, cell in enumerate(cells.tolist()[1:], start=1):
            if len(pool := self._pools[cell]):
                comes = luck[step] < self._chances[cell] * (1 - cars[step, ..., -1])
                picked = (picks[step][comes] * len(pool)).astype(np.intp)
                new = self._stays(pool[picked], steps - step)
                cars[step : step + len(new), comes] += new
        return np.array([self._as_inputs(cars[:, k], weekdays, present) for k in range(count)])

    def _known(
        self, present: Floats, now: Moment, steps: int
    ) -> tuple[Floats, NDArray[np.intp], NDArray[np.intp]]:
        """[step, station, entry] of the cars that are there, and each step's cell and weekday."""
        first = present[:-2].reshape(-1, self._entries)
        cars = np.zeros((steps, len(first), self._entries + 1))
        entries = self._stays(first, steps)
        cars[: len(entries)] = entries
        hours = (now.hour + np.arange(steps) * self._step_hours + SECOND).astype(np.intp)
        weekdays = (round(present[-1]) + hours // 24) % 7
        return cars, _cells(weekdays, hours % 24), weekdays

    def _stays(self, first: Floats, most_steps: int) -> Floats:
        """From [car, entry] in one step to [step, car, entry], until the last car has left."""
        dt, kw = self._step_hours, self._max_kw
        hours = np.round(first[:, HOURS] / SECOND) * SECOND
        steps = np.arange(min(most_steps, int(hours.max(initial=0) / dt) + 1))[:, None]
        left = hours - steps * dt
        is_there, stays = left > SECOND / 2, left > dt + SECOND / 2
        later = np.maximum(first[:, NEED] - first[:, PLAIN] * dt, 0)
        need, after = (np.maximum(later - kw * dt * k, 0) for k in (steps - 1, steps))
        may_lag = np.minimum(first[:, MAY_LAG] + later - after, kw * (left - dt) - after)
        entries = np.zeros((*left.shape, len(ENTRIES) + 1))
        entries[..., NEED], entries[..., PLAIN] = need, np.minimum(need / dt, kw)
        entries[..., HOURS], entries[..., MAY_LAG] = left, np.maximum(may_lag, 0)
        entries[..., STAYS], entries[..., -1] = stays, 1
        entries *= is_there[..., None]
        entries[0, :, : self._entries] = first
        return entries[..., [*range(self._entries), -1]]

    def _as_inputs(self, cars: Floats, weekdays: NDArray[np.intp], present: Floats) -> Floats:
        inputs = np.column_stack(
            [cars[..., :-1].reshape(len(cars), -1), cars[..., -1].sum(axis=1), weekdays]
        )
        inputs[0] = present
        return inputs


def _cells(weekdays: NDArray[np.intp], hours: NDArray[np.intp]) -> NDArray[np.intp]:
    """A cell is one hour of one kind of day."""
    return kind_of_day(weekdays) * 24 + hours
