"""Outages as a Markov chain of two states: fitting it to training days, and running it."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.forecasts.events import Moment, has_next_step
from memg_env.utils.array_types import Floats

YEAR_HOURS = 8760
BLOCK_HOURS = 4096  # of the calendar that share one random stream
LEAD_IN = 30  # mean durations before the series, after which the chain has forgotten its start
PRIOR_HOURS = 2.0  # assumed: the length of one further outage, which counts beside those seen


class Chain(NamedTuple):
    """The chances that from one step to the next an outage starts, and that a running one ends."""

    start: float
    end: float

    @property
    def share(self) -> float:
        """Of all steps, those in an outage."""
        return self.start / (self.start + self.end)

    def run(self, uniforms: Floats, first: float | None = None) -> Floats:
        """0 or 1 for each of the `uniforms`, [scenario, step]. `first` is drawn if not given."""
        # A low number means an outage and a high one none, whatever came before.
        if_on, if_out = uniforms < self.start, uniforms < 1 - self.end
        if_on[:, 0] = if_out[:, 0] = uniforms[:, 0] < self.share if first is None else first > 0.5
        steps = np.arange(uniforms.shape[1])
        settled = np.maximum.accumulate(steps * (if_on == if_out), axis=1)
        flips = (steps - settled) * (self.start > 1 - self.end)
        return ((np.take_along_axis(if_on, settled, axis=1) + flips) % 2).astype(float)

    def expected(self, present: Floats, now: Moment, steps: int) -> Floats:
        """A running outage lasts the mean duration from now, and no new one comes."""
        length = round(1 / self.end) * (present[0] > 0.5)
        return (np.arange(steps) < length).astype(float)[:, None]

    def drawn(
        self, present: Floats, now: Moment, steps: int, count: int, rng: np.random.Generator
    ) -> Floats:
        return self.run(rng.random((count, steps)), present[0])[..., None]


@dataclass(frozen=True)
class OutageRule:
    """Marks an input as 1 in an outage and 0 otherwise. One from a column has no `hourly` chain."""

    hourly: Chain | None = None

    def fit(self, days: Floats, wall_clock: NDArray[np.datetime64]) -> Chain:
        """From the changes between steps that follow each other; `days` is [day, step, 1]."""
        is_out, day_steps = days.ravel() > 0.5, days.shape[1]
        follows = has_next_step(wall_clock)
        before, after = is_out[:-1][follows], is_out[1:][follows]
        start = (after & ~before).sum() / max((~before).sum(), 1)
        end = ((before & ~after).sum() + 1) / (before.sum() + PRIOR_HOURS * day_steps / 24)
        return Chain(float(start), float(end))


def hourly_chain(per_year: float, mean_hours: float) -> Chain:
    return Chain(per_year / (YEAR_HOURS - per_year * mean_hours), 1 / mean_hours)


def on_the_calendar(chain: Chain, seed: int | str, hours: NDArray[np.int64]) -> Floats:
    """Whether there is an outage in each of these hours since 1970, whichever others are asked.

    The numbers come from SHAKE-128, which no machine or release of numpy changes.
    """
    first = int(hours.min() - math.ceil(LEAD_IN / chain.end)) // BLOCK_HOURS
    blocks = range(first, int(hours.max()) // BLOCK_HOURS + 1)
    keys = (f"{seed} {chain.start:.9e} {chain.end:.9e} {block}".encode() for block in blocks)
    stream = b"".join(hashlib.shake_128(key).digest(4 * BLOCK_HOURS) for key in keys)
    uniforms = np.frombuffer(stream, "<u4") / 2.0**32
    return chain.run(uniforms[None])[0, hours - first * BLOCK_HOURS]
