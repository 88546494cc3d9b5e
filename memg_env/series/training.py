"""The training days, and the models fitted on them."""

from functools import cached_property

import numpy as np

from memg_env.series.episodes import Episodes, middle_dates
from memg_env.series.forecast import SeasonalForecaster
from memg_env.series.sampler import KNOTS, MAX_SCORE, Sampler, fit_sampler
from memg_env.series.seasons import week_of_year


class Training:
    def __init__(self, days: Episodes, measured: tuple[str, ...], sampled: tuple[str, ...]) -> None:
        self.days = days
        self.dates = middle_dates(days.wall_clock)
        self._measured = measured
        self._sampled = sampled

    @cached_property
    def forecaster(self) -> SeasonalForecaster:
        weekly = np.array([name not in self._sampled for name in self._measured], bool)
        return SeasonalForecaster(self.days.select(self._measured), self.dates, weekly)

    def invent(self, like: Episodes, rng: np.random.Generator) -> Episodes:
        """Episodes on the dates and published series of `like`, with every measured series new.

        A series is a random mix of all its season's training days, drawn apart from the others, so
        that a day's first hours do not give away the rest.
        """
        steps = self.days.values.shape[1]
        dates = middle_dates(like.wall_clock.reshape(-1, steps))
        values = like.values.reshape(len(dates), steps, -1).copy()
        forecaster, sampler = self.forecaster, self.sampler
        anomalies = forecaster.anomaly_of(
            self.days.select(self._measured), *forecaster.climate(self.dates)
        )
        knots = np.linspace(-MAX_SCORE, MAX_SCORE, KNOTS)
        for day, week, mean, spread in zip(
            values, week_of_year(dates), *forecaster.climate(dates), strict=True
        ):
            season = sampler.neighbours[week]
            for series, name in enumerate(self._measured):
                mix, column = (
                    rng.normal(size=len(season)) / len(season) ** 0.5,
                    like.names.index(name),
                )
                if name in self._sampled:
                    index = self._sampled.index(name)
                    pairs = zip(
                        mix @ sampler.scores[season, :, index],
                        sampler.quantiles[week, :, index],
                        strict=True,
                    )
                    day[:, column] = [
                        np.interp(score, knots, quantiles) for score, quantiles in pairs
                    ]
                else:
                    drawn = mean[:, series] + spread[:, series] * (
                        mix @ anomalies[season, :, series]
                    )
                    day[:, column] = np.maximum(drawn, forecaster.floor[series])
        # Rounded, so that another machine's last digits give the same episodes.
        return Episodes(
            "private", like.names, values.reshape(like.values.shape).round(4), like.wall_clock
        )

    @cached_property
    def sampler(self) -> Sampler:
        return fit_sampler(self.days.select(self._sampled), self.dates)
