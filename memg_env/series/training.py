"""The training days, and the models fitted on them."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from memg_env.series.choice import Choice
from memg_env.series.episodes import Episodes, middle_dates
from memg_env.series.events import Expectation, ExpectedEvents
from memg_env.series.forecast import SeasonalForecaster
from memg_env.series.issue import Issue, issued_until
from memg_env.series.outages import OutageRule
from memg_env.series.sampler import Sampler, fit_sampler
from memg_env.series.simulated import SimulatedForecast
from memg_env.series.yesterday import YesterdayForecast
from memg_env.utils.array_types import Floats


class Training:
    # For those that earlier releases pickled without these.
    choice = Choice()
    issued: Mapping[str, int] = {}
    expectations: Mapping[tuple[str, ...], Expectation] = {}
    outages: Mapping[str, OutageRule] = {}  # those that private episodes draw anew

    def __init__(
        self,
        days: Episodes,
        measured: tuple[str, ...],
        sampled: tuple[str, ...],
        choice: Choice,
        issued: Mapping[str, int],
        expectations: Mapping[tuple[str, ...], Expectation],
        outages: Mapping[str, OutageRule],
    ) -> None:
        """`issued` names the series that have their own forecast, with its minute of issue."""
        self.days = days
        self.dates = middle_dates(days.wall_clock)
        self.measured = measured
        self.sampled = sampled
        self.choice = choice
        self.issued = dict(issued) if choice.kind in ("default", "yesterday") else {}
        self.expectations = dict(expectations)
        self.outages = dict(outages)

    @cached_property
    def forecaster(self) -> SeasonalForecaster:
        """The default forecast, on which the other choices build."""
        weekly = np.array([name not in self.sampled for name in self.measured], bool)
        return SeasonalForecaster(self.days.select(self.measured), self.dates, weekly)

    @cached_property
    def simulated(self) -> SimulatedForecast:
        is_renewable = np.array([name in self.sampled for name in self.measured], bool)
        days, (_, skill, seed) = self.days.select(self.measured), self.choice
        return SimulatedForecast(self.forecaster, days, self.dates, is_renewable, skill, seed)

    @cached_property
    def yesterday(self) -> YesterdayForecast:
        days = self.days.select(self.measured)
        return YesterdayForecast(self.forecaster, days, self.days.wall_clock)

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
        )

    def foresee(self, days: Episodes, step: int) -> Floats:
        """[day, lead, measured series]: the outlook in `step` of each day, up to the day's end.

        Given episodes of several days, it reaches 24 hours ahead or to their end.
        """
        values, steps = days.select(self.measured), self.forecaster.day_steps
        shown = slice(step, step + steps)
        outlook, kind = values[:, shown].copy(), self.choice.kind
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
