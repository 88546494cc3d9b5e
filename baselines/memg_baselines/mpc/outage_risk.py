"""Unannounced outages as scenarios, each with its chance as the training days suggest.

A limit that is scaled by a probability never binds, and a few random draws seldom hold an outage.
So a plan always has a scenario in which one begins in the next step; and while one runs, it has
several in which that ends sooner or later.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from memg_env import Task
from memg_env.forecasts.outages import Chain
from memg_env.utils.array_types import Floats

# How long a store that is drained now stays so. Any outage within that time finds it empty.
EXPOSED_HOURS = 2.0
MOST_RISK = 0.5
# Outages from the shortest to the longest, in groups of these shares.
RUNNING = (0.5, 0.3, 0.15, 0.05)
COMING = (0.75, 0.25)

OutageCase = tuple[float, dict[str, slice]]  # its chance, and when each supply is out


class OutageRisk:
    def __init__(self, task: Task) -> None:
        network, days = task.network, task.training.days
        self._exposed_steps = EXPOSED_HOURS * network.steps_per_hour
        self._chains = {
            name: rule.fit(days.select((name,)), days.wall_clock)
            for name, rule in network.outages.items()
            if name in network.events
        }

    def scenarios(
        self, series: Mapping[str, Floats], chances: Sequence[float], now: int, near_steps: int
    ) -> tuple[Mapping[str, Floats], tuple[float, ...]]:
        """The series, [step] or [scenario, step], and their chances, with further scenarios.

        Those take the mean of the other series. No outage lasts beyond the `near_steps`.
        """
        if not self._chains:
            return series, tuple(chances)
        running = [name for name in self._chains if series[name][..., now].max() > 0.5]
        likely, *rare = self._running(running, now) if running else self._coming(now)
        widened = {
            name: np.vstack([at, *[np.asarray(chances) @ at] * len(rare)]) if at.ndim > 1 else at
            for name, at in series.items()
        }
        cases = [likely] * len(chances) + rare
        for name in self._chains:
            widened[name] = np.zeros((len(cases), series[name].shape[-1]))
            for row, (_, out) in zip(widened[name], cases, strict=True):
                row[:near_steps][out.get(name, slice(0))] = 1
        return widened, (*(likely[0] * each for each in chances), *(chance for chance, _ in rare))

    def _running(self, names: list[str], now: int) -> list[OutageCase]:
        lengths = {name: _lengths(self._chains[name], RUNNING) for name in names}
        return [
            (chance, {name: slice(now, now + lengths[name][group]) for name in names})
            for group, chance in enumerate(RUNNING)
        ]

    def _coming(self, now: int) -> list[OutageCase]:
        rare = []
        for name, chain in self._chains.items():
            risk = min(1 - (1 - chain.start) ** self._exposed_steps, MOST_RISK / len(self._chains))
            for share, steps in zip(COMING, _lengths(chain, COMING), strict=True) if risk else ():
                rare.append((risk * share, {name: slice(now + 1, now + 1 + steps)}))
        return [(1 - sum(chance for chance, _ in rare), {}), *rare]


def _lengths(chain: Chain, shares: Sequence[float]) -> list[int]:
    """The median length of each group, in steps."""
    longer = 1 - np.cumsum(shares) + np.divide(shares, 2)
    return [math.ceil(math.log(each) / math.log(max(1 - chain.end, 1e-9))) for each in longer]
