"""The interface of all forecasts, and the training days on which they are fitted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.episodes import Episodes, middle_dates
from memg_env.data.issue import Issue, issued_until
from memg_env.data.seasons import nearest_days
from memg_env.forecasts.events import Expectation, ExpectedEvents
from memg_env.forecasts.outages import OutageRule
from memg_env.forecasts.seasonal import AnomalyForecaster, SeasonalForecaster, WalkForwardForecaster
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

WallClock = NDArray[np.datetime64]


class Forecast(ABC):
    """One kind of forecast of the measured series, fitted when it is built."""

    name: ClassVar[str]
    note: ClassVar[str] = 'The forecast is "{name}".'  # for results
    reads_truth: ClassVar[bool] = False  # whether it is made from the true future
    reads_yesterday: ClassVar[bool] = False  # whether the episode's earlier days change it
    knows_the_day: ClassVar[bool] = False  # whether it may know more than season and past tell
    shows_own_columns: ClassVar[bool] = False  # whether the plant's forecast columns replace it
    without_splits: ClassVar[type[Forecast] | None] = None  # its substitute on such a plant

    def __init__(self, training: Training) -> None:
        self.default = training.default
        self.day_steps = training.day_steps

    @abstractmethod
    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        """[episode, lead from 1, series], as forecast in `step`.

        `series` is [episode, step, series], and ends with the present unless the kind
        `reads_truth`. `wall_clock` is [episode, step], for whole episodes. The leads reach 24
        hours from the present step's start, and may stop at the episode's end.
        """

    def ahead(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        """`predict` within the episodes, which hides the future from a kind that may not see it."""
        known = series if self.reads_truth else series[:, : step + 1]
        leads = min(self.day_steps, wall_clock.shape[1] - step) - 1
        return self.predict(known, wall_clock, step)[:, :leads]

    @classmethod
    def choose(cls, options: Mapping[str, object]) -> Choice:
        """Check the options that a user wrote after the name."""
        if options:
            raise InputError(f"{cls.name!r} takes no options")
        return Choice(cls.name, cls)

    @classmethod
    def check_plant(cls, episode_days: int, training_days: int) -> list[str]:
        """Raise if the forecast is of no use on such a plant. Returns notes on what limits it."""
        return []


class Default(Forecast):
    """The season's mean, corrected by today so far; see `seasonal.py`."""

    name = "default"
    shows_own_columns = True

    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        return self.default.predict(series, wall_clock[:, 0])


class Perfect(Forecast):
    name = "perfect"
    note = "The forecast is perfect: it is the truth, which no real forecast knows."
    reads_truth = knows_the_day = True

    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        return series[:, step + 1 :]


@dataclass(frozen=True)
class Choice:
    """A kind of forecast with its options, before it is fitted."""

    name: str  # canonical: equal choices are spelt alike
    kind: type[Forecast]
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def is_perfect(self) -> bool:
        return self.kind is Perfect


class Ratings(NamedTuple):
    """What is known of the series without their days."""

    floor: Floats  # [measured series]
    scales: Floats  # [measured series]
    unforeseen: tuple[str, ...]  # the inputs that may not be known when their day begins
    scheduled: tuple[str, ...]  # those that are known for all days


@dataclass(eq=False, repr=False)
class Training:
    """The training days, and the models that are fitted on them at first use."""

    days: Episodes
    measured: tuple[str, ...]  # the series that are forecast
    sampled: tuple[str, ...]  # the renewables among them
    choice: Choice
    issued: Mapping[str, int]  # the series whose own column is shown, with its minute of issue
    expectations: Mapping[tuple[str, ...], Expectation]
    outages: Mapping[str, OutageRule]
    ratings: Ratings | None = None  # given if the days are also the ones that are scored
    task_of: Callable[[Training], object] | None = None  # for a user's class, which needs a task
    _earlier: dict[int, Training] = field(default_factory=dict, init=False)  # of `known_on`

    @property
    def is_scored(self) -> bool:
        """Whether the days are also those that are scored, as on a plant without splits."""
        return self.ratings is not None

    @property
    def day_steps(self) -> int:
        return int(self.days.values.shape[1])

    @cached_property
    def dates(self) -> pd.DatetimeIndex:
        return middle_dates(self.days.wall_clock)

    @cached_property
    def seasons(self) -> NDArray[np.intp]:
        """[week of the year, day]: the positions of the days that lie nearest to each week."""
        return nearest_days(self.dates)

    @property
    def kind(self) -> type[Forecast]:
        """The chosen one, or its substitute."""
        chosen = self.choice.kind
        return (chosen.without_splits or chosen) if self.is_scored else chosen

    @property
    def has_day_forecast(self) -> bool:
        """Whether the outlook may know more of a day than its season and its past."""
        return self.kind.knows_the_day or bool(self.issued)

    @cached_property
    def forecast(self) -> Forecast:
        """The chosen forecast."""
        return self.fit_forecast()

    def fit_forecast(self) -> Forecast:
        """A new instance of the chosen forecast."""
        return self.kind(self, **self.choice.options)

    @cached_property
    def default(self) -> AnomalyForecaster:
        """The model of the default forecast, on which the other kinds build."""
        if self.ratings is None or self.kind.reads_truth:
            return self.seasonal
        days, ratings = self.days.select(self.measured), self.ratings
        return WalkForwardForecaster(
            days, self.dates, ~self.is_renewable, ratings.floor, ratings.scales
        )

    @cached_property
    def seasonal(self) -> SeasonalForecaster:
        """Fitted on all the days, even if they are scored."""
        return SeasonalForecaster(self.days.select(self.measured), self.dates, ~self.is_renewable)

    @property
    def is_renewable(self) -> NDArray[np.bool_]:
        """[measured series]"""
        return np.array([name in self.sampled for name in self.measured], bool)

    @cached_property
    def expected(self) -> ExpectedEvents:
        return ExpectedEvents(self.expectations, self.days)

    def on(self, days: Episodes) -> Training:
        """The same models, to be fitted on other days."""
        return replace(self, days=days)

    def known_on(self, day_of_year: int) -> Training:
        """What a controller may learn from on that day: all, unless the days are scored too.

        Then it is the days before it, in the first year that has it. Where there is none, it is one
        day that keeps the very first values.
        """
        if self.ratings is None:
            return self
        if day_of_year not in self._earlier:
            ends = pd.DatetimeIndex(self.days.wall_clock[:, [0, -1]].ravel())
            matches = np.flatnonzero(ends.day_of_year == day_of_year)
            count = matches[0] // 2 if len(matches) else len(self.days)
            days = self.days.subset(range(max(count, 1)))
            if not count:
                hidden = [days.names.index(name) for name in self.ratings.unforeseen]
                days.values[..., hidden] = days.values[:, :1, hidden]
                for forecast in days.forecasts.values():
                    forecast[:] = forecast[:, :1]
            self._earlier = {day_of_year: self.on(days)}
        return self._earlier[day_of_year]

    def outlook(self, episodes: Episodes, step: int) -> Floats:
        """[episode, lead from 0, measured series]: what an env shows in `step`, in physical units.

        It reaches 24 hours ahead, or to the episodes' end.
        """
        values, shown = episodes.select(self.measured), slice(step, step + self.day_steps)
        outlook = values[:, shown].copy()
        forecast = outlook[:, 1:]
        if not forecast.size:
            return outlook
        forecast[:] = self.forecast.ahead(values, episodes.wall_clock, step)
        own = episodes.select_forecasts(tuple(self.issued))[:, shown][:, 1:]
        for index, (name, minute) in enumerate(self.issued.items()):
            leads = issued_until(episodes.wall_clock, Issue(minute))[:, step, None] - step
            is_out = np.arange(1, outlook.shape[1]) < leads
            np.copyto(forecast[..., self.measured.index(name)], own[..., index], where=is_out)
        return outlook
