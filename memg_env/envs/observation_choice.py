"""The env's option `observe`: a shorter or pooled outlook, and entries left out."""

from __future__ import annotations

import json
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from memg_env.agent.observation import ObservationLayout
from memg_env.kernel.observe import BLOCK, pool_batch
from memg_env.model.network import Network
from memg_env.simulator.config import ObserveOptions
from memg_env.utils.array_types import Floats, Singles
from memg_env.utils.errors import InputError
from memg_env.utils.text import matching


class ObservationChoice:
    """Some entries of the whole observation, and means of its outlooks over blocks of steps."""

    def __init__(self, observe: ObserveOptions, network: Network, layout: ObservationLayout) -> None:
        hours, without = observe.outlook_hours, observe.without
        entries = _entries(network, layout, _edges(hours, network))
        series = [name for name in network.inputs if name not in network.events]
        dropped = set(matching("observe: without", without, [*series, *entries]))
        kept = {
            name: block
            for name, block in entries.items()
            if dropped.isdisjoint([name, name.rpartition("[+")[0]])
        }
        if not kept:
            raise InputError("observe: without leaves nothing to observe")
        self.names = tuple(kept)
        self.text = json.dumps({"outlook_hours": hours, "without": without})
        self._blocks = np.array(list(kept.values()), BLOCK)
        self.firsts = self._blocks["first"].astype(np.intp)  # in the whole observation
        self._whole_size = len(layout.names)
        self.of(np.zeros(self._whole_size), 1)  # compiles now, and not in an entry's timed step

    def of(self, whole: ArrayLike, episode_steps: int) -> Singles:
        """What is chosen of one whole observation, or of a batch."""
        rows = np.asarray(whole, np.float32)
        if not rows.flags.carray:  # such as a read-only one, for which numba would compile anew
            rows = rows.copy()
        if rows.shape[-1:] != (self._whole_size,):  # the kernel checks no bounds
            raise InputError(f"an observation has shape {(self._whole_size,)}, not {rows.shape}")
        chosen = np.empty((rows.size // self._whole_size, len(self.names)), np.float32)
        pool_batch(self._blocks, episode_steps, rows.reshape(-1, self._whole_size), chosen)
        return chosen.reshape(*rows.shape[:-1], len(self.names))

    def spread(self, chosen: ArrayLike) -> Floats:
        """A whole observation, with each mean in all steps of its block, and NaN for the rest."""
        values = np.asarray(chosen, dtype=float)
        if values.shape != self.firsts.shape:
            raise InputError(f"an observation has shape {self.firsts.shape}, not {values.shape}")
        whole = np.full(self._whole_size, np.nan)
        for (first, steps, _), value in zip(self._blocks.tolist(), values, strict=True):
            whole[first : first + steps] = value
        return whole


def _edges(hours: float | list[float], network: Network) -> list[int]:
    """The leads between an outlook's blocks. The present step is always a block of its own."""
    given = np.asarray(hours)
    exact = given.astype(float) * network.steps_per_hour
    steps = exact.round()
    if (abs(exact - steps) > 1e-6).any() or (steps < given.ndim).any():
        raise InputError(
            f"observe: outlook_hours should be positive, and whole steps of "
            f"{60 * network.step_hours:g} minutes, not {hours!r:.80}"
        )
    if steps.sum() > network.day_steps:
        raise InputError(f"observe: outlook_hours reach {given.sum():g} hours; the most is 24")
    ends = steps.cumsum() if given.ndim else np.arange(steps + 1)
    return sorted({0, 1, *map(int, ends)})


def _entries(
    network: Network, layout: ObservationLayout, edges: list[int]
) -> dict[str, tuple[int, int, int]]:
    """Each entry's name and `BLOCK`, before any is left out."""
    entries = {layout.names[index]: (index, 1, 0) for index in range(layout.outlook_start)}
    for first in range(layout.outlook_start, layout.events_start, network.day_steps):
        for lead, end in pairwise(edges):
            name = layout.names[first + lead]
            name = name if end == lead + 1 else f"{name[:-1]}..{end - 1}]"
            entries[name] = (first + lead, end - lead, lead)
    events = enumerate(network.events, layout.events_start)
    return entries | {name: (index, 1, 0) for index, name in events}
