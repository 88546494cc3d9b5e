"""Market prices: a few spikes dwarf all other days, and next year's level is another."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from gymnasium.spaces import Space

from memg_baselines.learning.normaliser import Normaliser
from memg_env import Plant, Task
from memg_env.data.episodes import Episodes
from memg_env.utils.array_types import Floats

GENTLE_BEND = 0.125  # of an entry that is no market price
LEVEL_DEVIATION = 0.6  # of the logarithm of a varied episode's factor
MOST_SHIFT_HOURS = 3
CAP_STEPS_SHARE = 0.005  # the highest price is a cap if so many of the steps have it
CAPPED_SHARE = 0.8  # of the varied episodes, on a market with a cap
PRESSURE_DEVIATION = 0.5  # of the logarithm of their mean price before the cut, over the cap
CAP_MOVE = (0.15, 0.4)  # the mean and deviation of the logarithm of their cap's factor


class Compressor(Normaliser):
    """Each normalised entry is linear within about 1 / `bends`, and logarithmic beyond.

    Users' model.zip files name this class and its module, so neither may move.
    """

    bends: torch.Tensor

    def __init__(
        self,
        space: Space[np.ndarray],
        mean: list[float],
        deviation: list[float],
        bends: list[float],
    ) -> None:
        super().__init__(space, mean, deviation)
        self.register_buffer("bends", torch.tensor(bends))

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return torch.asinh((observations - self.mean) * (self.bends / self.deviation)) / self.bends

    def calmness(self, observations: torch.Tensor) -> torch.Tensor:
        """For each env: near 1 at usual prices, and inverse to their size in a spike."""
        distance = ((observations - self.mean) / self.deviation)[:, self.bends > GENTLE_BEND].abs()
        return 1 / (1 + distance.mean(1) / 3)


def market_prices(task: Task) -> tuple[str, ...]:
    """The published series that flows are paid by, unless their days repeat as a tariff's do."""
    network, days = task.network, task.training.days
    paid = {name for flow in network.flows.values() for name in flow.price.symbols}
    return tuple(
        name
        for name, each in network.inputs.items()
        if name in paid and each.published and not each.calendar
        if len(np.unique(days.select((name,)), axis=0)) > max(len(days) / 2, 7)
    )


def compressing(
    tasks: Sequence[Task], mean: list[float], deviation: list[float]
) -> dict[str, list[float]] | None:
    """A `Compressor`'s arguments, with prices scaled by quantiles. None if none is observed."""
    mean, deviation, bends = list(mean), list(deviation), [GENTLE_BEND] * len(mean)
    for name in {name for task in tasks for name in market_prices(task)}:
        place = list(tasks[0].network.inputs).index(name)
        seen = [t.training.days.select((name,)) / t.layout.input_scales[place] for t in tasks]
        low, median, high = np.quantile(np.concatenate(seen), [0.1, 0.5, 0.9]).tolist()
        for entry, shown in enumerate(tasks[0].observation_names):
            if shown.rpartition("[+")[0] == name and high > low:
                mean[entry], deviation[entry], bends[entry] = median, (high - low) / 2.5, 1.0
    return {"mean": mean, "deviation": deviation, "bends": bends} if 1.0 in bends else None


def with_varied_prices(plant: Plant, varied: Episodes, rng: np.random.Generator) -> Episodes:
    """Each of `varied` with some training episode's market prices, shifted in time and scaled."""
    task, episodes = plant.task(), plant.episodes("train")
    count, steps = len(varied), task.episode_steps
    names, most = market_prices(task), MOST_SHIFT_HOURS * task.network.steps_per_hour
    shifted = (np.arange(steps) + rng.integers(-most, most + 1, (count, 1))) % steps
    prices = episodes.select(names)[rng.integers(len(episodes), size=(count, 1)), shifted]
    # One factor for all, so that selling never earns more than buying costs.
    factors = rng.lognormal(0, LEVEL_DEVIATION, count)
    if cap := _cap(episodes.select(names)):
        pressed = rng.random(count) < CAPPED_SHARE
        prices[pressed] = _pressed_against(cap, prices[pressed], rng)
        factors[pressed] = rng.lognormal(*CAP_MOVE, pressed.sum())
    room = task.penalty_price / 2 / np.abs(prices).max((1, 2)).clip(min=1e-100)
    values = varied.values.copy()
    columns = [varied.names.index(name) for name in names]
    values[..., columns] = prices * np.minimum(factors, room.clip(min=1))[:, None, None]
    return replace(varied, values=values)


def _cap(prices: Floats) -> float | None:
    """The highest price, if the market often rests there."""
    highest = float(prices.max())
    steps = np.count_nonzero((prices == highest).any(axis=-1))
    is_often = steps > max(CAP_STEPS_SHARE * prices[..., 0].size, prices.shape[1])
    return highest if highest > 0 and is_often else None


def _pressed_against(cap: float, prices: Floats, rng: np.random.Generator) -> Floats:
    """Each episode raised to about the cap and cut off there. No factor makes such flat days."""
    sizes = np.abs(prices).mean((1, 2), keepdims=True).clip(min=1e-100)
    return np.minimum(prices / sizes * cap * rng.lognormal(0, PRESSURE_DEVIATION, sizes.shape), cap)
