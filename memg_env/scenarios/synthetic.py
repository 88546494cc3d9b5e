"""The private episodes of a competition of format 1.

A competition's commitment holds their hash, so the draws and their order must never change.
"""

import numpy as np
from numpy.typing import NDArray

from memg_env.data.episodes import Episodes, middle_dates
from memg_env.data.seasons import week_of_year
from memg_env.forecasts.base import Training
from memg_env.kernel.constants import KNOTS, MAX_SCORE
from memg_env.scenarios.events import draw_events
from memg_env.scenarios.sampler import sampler_of
from memg_env.utils.array_types import Floats


def synthesize_episodes(training: Training, like: Episodes, rng: np.random.Generator) -> Episodes:
    """Episodes on the dates and published series of `like`, with every measured series new.

    A series is a random mix of all its season's training days, drawn apart from the others, so
    that a day's first hours do not give away the rest. Its own forecast, if it has one, errs by the
    same mix of those days' errors. Events are drawn from their expectations.
    """
    steps = training.days.values.shape[1]
    dates = middle_dates(like.wall_clock.reshape(-1, steps))
    values = like.values.reshape(len(dates), steps, -1).copy()
    forecaster, sampler = training.seasonal, sampler_of(training)
    measured = training.days.select(training.measured)
    anomalies = forecaster.anomaly_of(measured, *forecaster.climate(training.dates))
    knots = np.linspace(-MAX_SCORE, MAX_SCORE, KNOTS)
    mixes = np.empty((len(dates), len(training.measured), sampler.neighbours.shape[1]))
    days = zip(values, mixes, week_of_year(dates), *forecaster.climate(dates), strict=True)
    for day, its_mixes, week, mean, spread in days:
        season = sampler.neighbours[week]
        for series, name in enumerate(training.measured):
            mix = its_mixes[series] = rng.normal(size=len(season)) / len(season) ** 0.5
            column = day[:, like.names.index(name)]
            if name in training.sampled:
                index = training.sampled.index(name)
                for step, score in enumerate(mix @ sampler.scores[season, :, index]):
                    column[step] = np.interp(score, knots, sampler.quantiles[week, step, index])
            else:
                drawn = mean[:, series] + spread[:, series] * (mix @ anomalies[season, :, series])
                column[:] = np.maximum(drawn, forecaster.floor[series])
    # Rounded, so that another machine's last digits give the same episodes.
    rounded = values.reshape(like.values.shape).round(4)
    forecasts = {}
    for name in training.days.forecasts:
        truth, mix = values[..., like.names.index(name)], mixes[:, training.measured.index(name)]
        forecast = _own_forecast(training, name, truth, mix, week_of_year(dates))
        forecasts[name] = forecast.reshape(like.wall_clock.shape).round(4)
    episodes = Episodes("private", like.names, rounded, like.wall_clock, forecasts)
    draw_events(training, episodes, rng)
    return episodes


def _own_forecast(
    training: Training, name: str, truth: Floats, mixes: Floats, weeks: NDArray[np.intp]
) -> Floats:
    """`truth` is [day, step], and was made with the weights `mixes`, [day, training day]."""
    seasons, measured = sampler_of(training).neighbours[weeks], training.days.forecasts[name]
    errors = (measured - training.days.select((name,))[..., 0])[seasons]
    bias = errors.mean(axis=1)
    forecast = truth + bias + np.einsum("dn,dnt->dt", mixes, errors - bias[:, None])
    highest = measured.max() if name in training.sampled else np.inf
    return forecast.clip(0.0 if measured.min() >= 0 else -np.inf, highest)
