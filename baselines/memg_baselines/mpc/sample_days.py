"""Training days that stand for a later day of the run: of its season and kind, in each weather.

The weather is a Markov chain of three states, the thirds of a season's days by their net demand.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_baselines.mpc.calendar import Calendar
from memg_env.data.seasons import week_of_day, week_of_year
from memg_env.forecasts.base import Training
from memg_env.model.network import Network
from memg_env.model.traits import event_demand, net_demand
from memg_env.utils.array_types import Floats

WEATHERS = 3
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over the unit interval
MOST_PERSISTENCE = 0.8


class Season(NamedTuple):
    days: NDArray[np.intp]  # of one kind, in rising order of their net demand
    mean: dict[str, Floats]  # of each input, from midnight
    net_kw: Floats  # the mean net demand, from midnight
    edges_kw: Floats  # between the weathers: a day's mean net demand, less the season's


class SampleDays:
    """`transitions` is [weather, the next day's weather]. `day` counts from the run's start."""

    def __init__(self, network: Network, training: Training, calendar: Calendar) -> None:
        self._network, self._training, self._calendar = network, training, calendar
        days = training.days
        self._step_minutes = 1440 // network.day_steps
        # After a clock change, the table's days begin an hour off.
        first = days.wall_clock[:, :1].astype("M8[m]").astype(np.int64) // self._step_minutes
        steps = (np.arange(network.day_steps) - first) % network.day_steps
        by_input = np.take_along_axis(days.values, steps[..., None], axis=1).transpose(2, 0, 1)
        self._inputs = dict(zip(days.names, by_input, strict=True))
        self._inputs |= {name: np.zeros(steps.shape) for name in network.outages}  # hedged apart
        self._net_kw = np.zeros(steps.shape) + net_demand(network).evaluate(self._inputs)
        self._demand_kw = (self._net_kw + event_demand(network).evaluate(self._inputs)).mean(axis=1)
        self._is_weekend = np.asarray(training.dates.day_of_week >= 5)
        self._seasons: dict[tuple[int, bool], Season] = {}
        self.weathers = WEATHERS if len(days) >= WEATHERS and np.ptp(by_input, axis=1).any() else 1
        stays = self._persistence()
        self.transitions = stays * np.eye(self.weathers) + (1 - stays) / self.weathers

    def samples(self, day: int) -> list[dict[str, Floats]]:
        """One in each weather, with the day's own calendar and tariffs."""
        date = int(self._calendar.dates[day].astype(np.int64))
        thirds = np.array_split(self._season(day).days, self.weathers)
        picks = (each[int(len(each) * (date * GOLDEN % 1))] for each in thirds)
        return [self._on(day, {n: at[pick] for n, at in self._inputs.items()}) for pick in picks]

    def sequences(self, firsts: Sequence[int], days: int) -> list[list[dict[str, Floats]]]:
        """Training days in their order, from the season of each of these days of the run.

        Each stands for the days from the first of them, and they range from easy to hard.
        """
        found = []
        for number, first in enumerate(firsts):
            season = self._season(first).days
            start = season[int(len(season) * ((number * GOLDEN + 0.5) % 1))]
            picks = (min(start, len(self._demand_kw) - days) + np.arange(days)).clip(0)
            inputs = ({name: at[pick] for name, at in self._inputs.items()} for pick in picks)
            found.append([self._on(firsts[0] + k, each) for k, each in enumerate(inputs)])
        return found

    def mean(self, day: int) -> dict[str, Floats]:
        return self._on(day, self._season(day).mean)

    def usual_net_kw(self, day: int) -> Floats:
        return np.roll(self._season(day).net_kw, -self._first_step(day))

    def weather(self, day: int, above_usual_kw: float) -> int:
        return int(self._season(day).edges_kw.searchsorted(above_usual_kw))

    def _on(self, day: int, inputs: dict[str, Floats]) -> dict[str, Floats]:
        network = self._network
        count = min(network.day_steps, network.episode_steps - day * network.day_steps)
        steps = (self._first_step(day) + np.arange(count)) % network.day_steps
        return {name: at[steps] for name, at in inputs.items()} | self._calendar.day(day)

    def _first_step(self, day: int) -> int:
        minute = self._calendar.clock[day * self._network.day_steps].astype(np.int64) % 1440
        return int(minute) // self._step_minutes

    def _season(self, day: int) -> Season:
        date = self._calendar.dates[day].item()
        key = week_of_day(date.timetuple().tm_yday), date.weekday() >= 5
        if key not in self._seasons:
            near = self._training.seasons[key[0]]
            alike = near[self._is_weekend[near] == key[1]]
            days = alike if len(alike) >= self.weathers else near
            days = days[np.argsort(self._demand_kw[days], kind="stable")]
            net_kw = self._net_kw[days].mean(axis=0)
            above_kw = self._net_kw[days].mean(axis=1) - net_kw.mean()
            edges_kw = np.quantile(above_kw, np.arange(1, self.weathers) / self.weathers)
            mean = {name: at[days].mean(axis=0) for name, at in self._inputs.items()}
            self._seasons[key] = Season(days, mean, net_kw, edges_kw)
        return self._seasons[key]

    def _persistence(self) -> float:
        """The autocorrelation from day to day of net demand, about its season's."""
        training, daily_kw = self._training, self._net_kw.mean(axis=1)
        above_kw = daily_kw - daily_kw[training.seasons].mean(axis=1)[week_of_year(training.dates)]
        if (variance := above_kw @ above_kw) <= 1e-12 * (daily_kw @ daily_kw):
            return 0.0
        return float(np.clip(above_kw[1:] @ above_kw[:-1] / variance, 0, MOST_PERSISTENCE))
