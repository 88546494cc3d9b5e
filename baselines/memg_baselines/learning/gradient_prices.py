"""Scaling market prices for gradient training, since a few spikes dwarf all other days."""

from collections.abc import Sequence

import numpy as np
import torch
from gymnasium.spaces import Space

from memg_baselines.learning.normaliser import Normaliser
from memg_env import Task

GENTLE_BEND = 0.125  # of an entry that is no market price


class Compressor(Normaliser):
    """Each normalised entry x becomes asinh(bend · x) / bend: linear near 0, logarithmic beyond.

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

    def spike_weights(self, observations: torch.Tensor) -> torch.Tensor:
        """For each env: near 1 at ordinary prices, and inverse to their size in a spike."""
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


def compressor_arguments(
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
