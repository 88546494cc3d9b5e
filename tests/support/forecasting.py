"""An entry that learns to forecast a competition's days, and a made-up plant to try it on."""

import numpy as np

from memg_env import Renewable, Splits
from memg_env.data.episodes import middle_dates
from memg_experiments.competition.rules import invented
from plants import battery, frame, shop


def wandering(rng, count, steps):
    """Noise of variance 1 that forgets within so many steps."""
    memory = np.exp(-np.arange(int(8 * steps) + 1) / steps)
    return np.convolve(
        rng.normal(size=count + len(memory) - 1), memory / np.linalg.norm(memory), "valid"
    )


def made_up_plant(step_minutes, days, **fields):
    """A load with slow, quick and sudden changes, and sun behind clouds that also raise it."""
    rng, hour = np.random.default_rng(0), 60 // step_minutes
    count = days * 24 * hour
    hours = np.arange(count) / hour
    clouds = 0.9 * wandering(rng, count, 10 * hour) + 0.4 * wandering(rng, count, hour / 2)
    height = -np.cos(hours * np.pi / 12) + 0.3 * np.cos(hours * np.pi / 4380)
    sun = 40 * height.clip(min=0) / (1 + np.exp(2 * clouds - 1))
    load = 40 - 10 * np.cos(hours * np.pi / 12) + 2 * clouds + 4 * wandering(rng, count, 6 * hour)
    load += rng.normal(size=count) + 8 * (wandering(rng, count, hour / 2) > 1.5)
    series = frame(
        days, step_minutes, load=load, sun=sun, told=load + 2 * wandering(rng, count, hour)
    )
    splits = Splits(train_weeks=2, validation_weeks=0, test_weeks=1)
    return shop(
        series,
        {"00:00": 1.0, "16:00": 3.0},
        "load",
        fields={"name": "made-up", "step_minutes": step_minutes, "splits": splits} | fields,
        pv=Renewable(carrier="power", available_kw="sun"),
        store=battery(),
    )


def private_days(plant, count, key, version=2):
    return invented(plant, count, key * 32, 0, version)


def moments(steps, lead, every=1):
    """A step more than `every` hours apart, so as to meet each part of the hour."""
    return range(0, steps - lead, every * steps // 24 + (steps > 24))


def regression_errors(plant, known, scored, lead, every=1):
    """[root mean square and mean absolute, series]: the least errors on `scored`, `lead` steps on.

    There is a regression on the `known` episodes for one step in `every` hours, and each penalty.
    """
    training = plant.task().training
    model, steps = training.default, training.days.values.shape[1]

    def anomalies(episodes):
        dates = middle_dates(episodes.wall_clock.reshape(-1, steps))
        mean, spread = model.climate(dates)
        spread = np.maximum(spread, model.min_spread)
        values = episodes.select(training.measured).reshape(mean.shape)
        angle = dates.day_of_year.to_numpy()[:, None] * 2 * np.pi / 365
        season = np.hstack([np.sin(angle), np.cos(angle), np.sin(2 * angle), np.cos(2 * angle)])
        return (values - mean) / spread, spread, season, values

    def feature_sets(anomaly, season, now):
        past, ones = anomaly[:, : now + 1], np.ones((len(anomaly), 1))
        means = np.hstack([ones, *(past[:, -n:].mean(1) for n in (1, 2, steps // 8, steps))])
        latest = np.hstack([past[:, -1], season])
        products = (past[:, -1, :, None].clip(-3, 3) * latest[:, None].clip(-3, 3)).reshape(
            len(past), -1
        )
        yield means
        yield np.hstack([means, season, products])
        yield np.hstack([means, past[:, -48:].reshape(len(past), -1)])

    (x, _, x_season, _), (y, spread, y_season, values) = anomalies(known), anomalies(scored)
    starts, errors = scored.wall_clock.reshape(-1, steps)[:, 0], []
    for now in moments(steps, lead, every):
        default = model.predict(values[:, : now + 1], starts)[:, lead - 1]
        errors.append([default - values[:, now + lead]])
        for a, b in zip(
            feature_sets(x, x_season, now), feature_sets(y, y_season, now), strict=True
        ):
            gram, links = a.T @ a / len(a), a.T @ x[:, now + lead] / len(a)
            for ridge in (1e-6, 1e-3, 0.03, 0.3):
                gains = np.linalg.solve(gram + ridge * np.eye(len(gram)), links)
                errors[-1].append((b @ gains - y[:, now + lead]) * spread[:, now + lead])
    errors = np.abs(errors)  # [step, method, day, series]
    return np.array([np.sqrt((errors**2).mean((0, 2))).min(0), errors.mean((0, 2)).min(0)])
