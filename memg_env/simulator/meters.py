"""What a site's meters would show of a step, and how a single env hands that to its controller."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.readings import Stamped, reading_formulas
from memg_env.kernel.arrays import Program
from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.simulator.hub_shares import HubShares
from memg_env.simulator.program import recorded_names
from memg_env.utils.array_types import Singles


def last_step(program: Program) -> memoryview:
    """Where the kernel leaves a step's series, the stocks before it, and its flows."""
    size = len(program.inputs) + len(program.stocks) + len(program.flows)
    return program.work[1 : 1 + size].data


class Meters:
    def __init__(self, network: Network) -> None:
        self._network = network

    def read(self, step: bytes | None) -> dict[str, float]:
        """From a copy of `last_step`, or None before the first step."""
        if step is None:
            return {}
        network, numbers = self._network, np.frombuffer(step).copy()
        if network.hubs:
            edges = np.cumsum([len(network.series_names), len(network.stocks)])
            inputs, stocks, flows = np.split(numbers[None], edges, axis=1)
            flows[:] = self._hub_shares.divide(inputs, stocks, flows)
        values = dict(zip(self._names, numbers.tolist(), strict=False))
        return {name: each.evaluate(values) + 0.0 for name, each in self._formulas.items()}

    @cached_property
    def _names(self) -> list[str]:
        network = self._network
        flows = (name for name in recorded_names(network) if name not in network.stocks)
        return [*network.series_names, *network.stocks, *flows]

    @cached_property
    def _formulas(self) -> Mapping[str, Expr]:
        return reading_formulas(self._network)

    @cached_property
    def _hub_shares(self) -> HubShares:
        return HubShares(self._network)


class Stamper:
    """Makes a single env's observations carry the time and the readings; see `agent/readings.py`.

    The kernel may write each observation into `buffer`.
    """

    def __init__(
        self, network: Network, program: Program, wall_clock: NDArray[np.datetime64], size: int
    ) -> None:
        self.buffer = np.empty((1, size), np.float32)
        self._row = self.buffer[0].view(Stamped)
        self._read, self._last_step = Meters(network).read, last_step(program)
        seconds = wall_clock.astype("M8[s]").astype(np.int64)
        self._seconds = np.hstack([seconds, seconds[:, -1:] + 3600 // network.steps_per_hour]).data

    def stamp(self, observations: Singles, episode: int, step: int) -> Singles:
        """`observations` are those before that step, as a batch of one."""
        row = self._row if observations is self.buffer else observations[0].view(Stamped)
        owner = row.copy()
        owner.seconds, owner.read = self._seconds[episode, step], self._read
        owner.raw = self._last_step.tobytes() if step else None
        return np.asarray(owner)
