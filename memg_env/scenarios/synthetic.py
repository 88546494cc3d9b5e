"""The private episodes of a competition of format 1, and the events of all formats.

A competition's commitment holds their hash, so the draws and their order must never change.
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memg_env.data.episodes import Episodes, middle_dates
from memg_env.data.seasons import week_of_year
from memg_env.forecasts.events import Moment
from memg_env.forecasts.training import Training
from memg_env.kernel.constants import KNOTS, MAX_SCORE
from memg_env.utils.array_types import Floats


def invent_episodes(training: Training, like: Episodes, rng: np.random.Generator) -> Episodes:
    """Episodes on the dates and published series of `like`, with every measured series new.

    A series is a random mix of all its season's training days, drawn apart from the others, so
    that a day's first hours do not give away the rest. Its own forecast, if it has one, errs by the
    same mix of those days' errors. Events are drawn from their expectations.
    """
    steps = training.days.values.shape[1]
    dates = middle_dates(like.wall_clock.reshape(-1, steps))
    values = like.values.reshape(len(dates), steps, -1).copy()
    forecaster, sampler = training.seasonal, training.sampler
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
        forecast = _invent_forecast(training, name, truth, mix, week_of_year(dates))
        forecasts[name] = forecast.reshape(like.wall_clock.shape).round(4)
    episodes = Episodes("private", like.names, rounded, like.wall_clock, forecasts)
    invent_events(training, episodes, rng)
    return episodes


def invent_events(training: Training, episodes: Episodes, rng: np.random.Generator) -> None:
    """Draws the cars, the outages and all other events anew, in place."""
    names, values, steps = episodes.names, episodes.values, training.days.values.shape[1]
    if training.expectations:
        for episode, clock in zip(values, episodes.wall_clock, strict=True):
            _invent_courses(training, dict(zip(names, episode.T, strict=True)), clock[0], rng)
    for name, rule in training.outages.items():  # from the first step on
        fitted = rule.fit(training.days.select((name,)), training.days.wall_clock)
        chain, span = (rule.hourly, steps // 24) if rule.hourly else (fitted, 1)
        uniforms = rng.random((len(values), values.shape[1] // span))
        values[..., names.index(name)] = chain.run(uniforms).repeat(span, axis=1)


def _invent_courses(
    training: Training,
    columns: dict[str, Floats],
    start: np.datetime64,
    rng: np.random.Generator,
) -> None:
    """In place. The first step stays as it is."""
    time, steps = pd.Timestamp(start), len(next(iter(columns.values())))
    now = Moment(time.hour + time.minute / 60, time.day_of_year, time.day_of_week >= 5, steps)
    present = {name: columns[name][0] for names in training.expectations for name in names}
    for name, (course,) in training.expected.drawn(present, now, steps, 1, rng).items():
        columns[name][:] = course.round(9)


def _invent_forecast(
    training: Training, name: str, truth: Floats, mixes: Floats, weeks: NDArray[np.intp]
) -> Floats:
    """`truth` is [day, step], and was made with the weights `mixes`, [day, training day]."""
    seasons, measured = training.sampler.neighbours[weeks], training.days.forecasts[name]
    errors = (measured - training.days.select((name,))[..., 0])[seasons]
    bias = errors.mean(axis=1)
    forecast = truth + bias + np.einsum("dn,dnt->dt", mixes, errors - bias[:, None])
    highest = measured.max() if name in training.sampled else np.inf
    return forecast.clip(0.0 if measured.min() >= 0 else -np.inf, highest)
