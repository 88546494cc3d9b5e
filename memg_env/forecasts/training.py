"""The training days, and the models fitted on them."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.episodes import Episodes, middle_dates
from memg_env.data.issue import Issue, issued_until
from memg_env.forecasts.choice import Choice
from memg_env.forecasts.events import Expectation, ExpectedEvents
from memg_env.forecasts.outages import OutageRule
from memg_env.forecasts.seasonal import AnomalyForecaster, SeasonalForecaster, WalkForwardForecaster
from memg_env.forecasts.simulated import SimulatedForecast
from memg_env.forecasts.yesterday import YesterdayForecast
from memg_env.scenarios.sampler import Sampler, fit_sampler
from memg_env.utils.array_types import Floats


class Ratings(NamedTuple):
    """What is known of the series without their days."""

    floor: Floats  # [measured series]
    scales: Floats  # [measured series]
    unforeseen: tuple[str, ...]  # the inputs that may not be known when their day begins
    scheduled: tuple[str, ...]  # those that are known for all days


class Training:
    def __init__(
        self,
        days: Episodes,
        measured: tuple[str, ...],
        sampled: tuple[str, ...],
        choice: Choice,
        issued: Mapping[str, int],
        expectations: Mapping[tuple[str, ...], Expectation],
        outages: Mapping[str, OutageRule],
        ratings: Ratings | None = None,
    ) -> None:
        """`issued` names the series that have their own forecast, with its minute of issue.

        `ratings` are given if the days are also the ones that are scored.
        """
        self.ratings = ratings
        self._earlier: dict[int, Training] = {}  # the latest of `known_on`
        self.days = days
        self.dates = middle_dates(days.wall_clock)
        self.measured = measured
        self.sampled = sampled
        self.choice = choice
        self.issued = dict(issued) if choice.kind in ("default", "yesterday") else {}
        self.expectations = dict(expectations)
        self.outages = dict(outages)

    @property
    def is_scored(self) -> bool:
        """Whether the days are also those that are scored, as on a plant without splits."""
        return self.ratings is not None

    @cached_property
    def forecaster(self) -> AnomalyForecaster:
        """The default forecast, on which the other choices build."""
        if self.ratings is None or self.is_simulated:
            return self.seasonal
        days = self.days.select(self.measured)
        floor, scales, *_ = self.ratings
        return WalkForwardForecaster(days, self.dates, self._weekly, floor, scales)

    @cached_property
    def seasonal(self) -> SeasonalForecaster:
        """Fitted on all the days."""
        return SeasonalForecaster(self.days.select(self.measured), self.dates, self._weekly)

    @property
    def _weekly(self) -> NDArray[np.bool_]:
        return np.array([name not in self.sampled for name in self.measured], bool)

    @property
    def kind(self) -> str:
        """That of the choice. A walk-forward forecast has learnt from yesterday already."""
        return "default" if self.is_scored and self.choice.kind == "yesterday" else self.choice.kind

    @cached_property
    def simulated(self) -> SimulatedForecast:
        is_renewable = np.array([name in self.sampled for name in self.measured], bool)
        days, (_, skill, seed) = self.days.select(self.measured), self.choice
        return SimulatedForecast(self.seasonal, days, self.dates, is_renewable, skill, seed)

    @cached_property
    def yesterday(self) -> YesterdayForecast:
        days = self.days.select(self.measured)
        return YesterdayForecast(self.seasonal, days, self.days.wall_clock)

    @cached_property
    def expected(self) -> ExpectedEvents:
        return ExpectedEvents(self.expectations, self.days)

    @cached_property
    def sampler(self) -> Sampler:
        return fit_sampler(self.days.select(self.sampled), self.dates)

    @property
    def is_simulated(self) -> bool:
        """Whether the forecast is made from the truth."""
        return self.choice.kind in ("simulated", "perfect")

    @property
    def has_day_forecast(self) -> bool:
        """Whether the outlook knows more of a day than its season and its past."""
        return self.is_simulated or bool(self.issued)

    def on(self, days: Episodes) -> "Training":
        """The same models, fitted on other days."""
        return Training(
            days,
            self.measured,
            self.sampled,
            self.choice,
            self.issued,
            self.expectations,
            self.outages,
            self.ratings,
        )

    def known_on(self, day_of_year: int) -> "Training":
        """What a controller may learn from on that day: all, unless the days are scored too.

        Then it is the days before it, in the first year that has it. Where there is none, one day
        that keeps the very first values stands in.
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

    def foresee(self, days: Episodes, step: int) -> Floats:
        """[day, lead, measured series]: the outlook in `step` of each day, up to the day's end.

        Given episodes of several days, it reaches 24 hours ahead or to their end.
        """
        values, steps = days.select(self.measured), self.forecaster.day_steps
        shown = slice(step, step + steps)
        outlook, kind = values[:, shown].copy(), self.kind
        if self.choice.is_perfect or not outlook[:, 1:].size:
            return outlook
        forecast = outlook[:, 1:]
        if kind == "persistence":
            forecast[:] = outlook[:, :1]
        elif kind == "none":
            mean, _ = self.forecaster.climate(middle_dates(days.wall_clock.reshape(-1, steps)))
            forecast[:] = mean.reshape(values.shape)[:, shown][:, 1:]
        else:
            default = self.forecaster.predict(values[:, : step + 1], days.wall_clock[:, 0])
            forecast[:] = default[:, : forecast.shape[1]]
        if kind in ("simulated", "yesterday"):
            model = self.simulated if kind == "simulated" else self.yesterday
            forecast[:] = model.improve(forecast, values, days.wall_clock, step)
        own = days.select_forecasts(tuple(self.issued))[:, shown][:, 1:]
        for index, (name, minute) in enumerate(self.issued.items()):
            leads = issued_until(days.wall_clock, Issue(minute))[:, step, None] - step
            is_out = np.arange(1, outlook.shape[1]) < leads
            np.copyto(forecast[..., self.measured.index(name)], own[..., index], where=is_out)
        return outlook
