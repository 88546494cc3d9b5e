"""Drawing outages, cars and other events anew. The models are in `forecasts/`.

A competition's commitment holds the hash of its private events, so the order of the draws must
never change.
"""

import numpy as np
import pandas as pd

from memg_env.data.episodes import Episodes
from memg_env.forecasts.base import Training
from memg_env.forecasts.events import Moment
from memg_env.model.network import Network
from memg_env.utils.array_types import Floats


def outage_draws(network: Network) -> Floats:
    """The outages that the kernel draws for each training episode; see `Draws.outages`."""
    rows = [
        (list(network.inputs).index(name), network.steps_per_hour, *rule.hourly)
        for name, rule in network.outages.items()
        if rule.hourly
    ]
    return np.array(rows, float).reshape(-1, 4)


def announced_draws(network: Network) -> list[int]:
    """The inputs of those outages that are announced, and so have an outlook."""
    inputs = enumerate(network.inputs.values())
    return [k for k, each in inputs if each.published and each.outages and each.outages.hourly]


def draw_events(training: Training, episodes: Episodes, rng: np.random.Generator) -> None:
    """Draw all events of private episodes, in place."""
    names, values = episodes.names, episodes.values
    if training.expectations:
        for episode, clock in zip(values, episodes.wall_clock, strict=True):
            _draw_expected(training, dict(zip(names, episode.T, strict=True)), clock[0], rng)
    for name, rule in training.outages.items():  # from the first step on
        if rule.hourly:
            chain, span = rule.hourly, training.day_steps // 24
        else:
            chain, span = rule.fit(training.days.select((name,)), training.days.wall_clock), 1
        uniforms = rng.random((len(values), values.shape[1] // span))
        values[..., names.index(name)] = chain.run(uniforms).repeat(span, axis=1)


def _draw_expected(
    training: Training,
    columns: dict[str, Floats],
    start: np.datetime64,
    rng: np.random.Generator,
) -> None:
    """In place. The first step stays as it is."""
    time, steps = pd.Timestamp(start), len(next(iter(columns.values())))
    now = Moment(time.hour + time.minute / 60, time.day_of_year, time.day_of_week >= 5, steps)
    present = {name: columns[name][0] for names in training.expectations for name in names}
    for name, (scenario,) in training.expected.drawn(present, now, steps, 1, rng).items():
        columns[name][:] = scenario.round(9)
