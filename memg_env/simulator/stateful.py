"""The simulator with a choice of initial stocks, and with what saving its state needs."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from memg_env.agent.observation import CLOCK, compress
from memg_env.plant import Plant
from memg_env.simulator.forecasts import Simulated
from memg_env.simulator.initial_stocks import InitialStocks, Starts
from memg_env.simulator.simulator import Simulator
from memg_env.simulator.varied import playing
from memg_env.utils.array_types import Floats, Singles

OWN_STREAM = np.uint64(0x5EED5707C5)  # so that drawing the stocks changes no episode


class StatefulSimulator(Simulator):
    has_begun = False
    start_streams: NDArray[np.uint64]
    # Of `saved.py`: this episode's part of a saved state, and the last saved rows that still hold.
    opening: Any = None
    saved_rows: Any = None
    _usually_wanted: Floats | None = None  # see `Starts.read`
    _wanted: Floats | None = None

    def __init__(
        self, plant: Plant, count: int, *, initial_stocks: InitialStocks = None, **options: Any
    ) -> None:
        super().__init__(plant, count, **options)
        self.plant = plant
        self.keeps_table = options.get("record") is True
        self.start_streams = np.zeros(count, np.uint64)
        if initial_stocks is not None:
            self._usually_wanted = self._starts.read(initial_stocks, count)

    @cached_property
    def _starts(self) -> Starts:
        return Starts(self.plant.played_task(None, self.episodes), self.episodes)

    def __getstate__(self) -> dict[str, Any]:
        attributes = super().__getstate__() | {"opening": None, "saved_rows": None}
        return {
            name: value for name, value in attributes.items() if name not in ("moving", "_starts")
        }

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        self.start_streams = np.array(attributes.get("start_streams", self.state.random))

    def seed(self, seeds: Sequence[int | None]) -> None:
        is_new = np.array([seed is not None or not self.seeded for seed in seeds])
        super().seed(seeds)
        self.start_streams[is_new] = self.state.random[is_new] ^ OWN_STREAM
        self.opening = None

    def reset(self, options: Mapping[str, Any] | None = None) -> Singles:
        self._wanted = self._usually_wanted
        if options and (given := options.get("initial_stocks")) is not None:
            self._wanted = self._starts.read(given, self._count, self._usually_wanted)
        return super().reset(options)

    def _begin(self, chosen: NDArray[np.int64]) -> Singles:
        self.start = self.opening = self.saved_rows = None
        observations = super()._begin(chosen)
        if self._wanted is not None:
            state = self.state if self.varied is None else playing(self.state)
            self.start = self._starts.draw(self._wanted, state, self.start_streams)
            self.state.stocks[:] = self.start
            layout = self.task.layout
            scaled = compress(self.start / layout.stock_scales)
            observations[:, len(CLOCK) : layout.outlook_start] = scaled
        self.has_begun = True
        return observations

    def unearned(self, start: Floats) -> Floats:
        """What the kernel, which counts `end_price` from the plant's own levels, pays too much."""
        return ((start - self._starts.usual) * self._starts.end_prices).sum(axis=1)

    def initial_stocks(self) -> dict[str, Floats]:
        """For each stock that can be set, the level at which each env's episode began."""
        if not self.has_begun:
            raise ResetNeeded("no episode has begun; call reset() first")
        start = np.tile(self._starts.usual, (self._count, 1)) if self.start is None else self.start
        levels = zip(self.task.network.stocks, start.T.copy(), strict=True)
        return {name: level for name, level in levels if name in self._starts.ranges}

    def resume_at(self, step: int) -> None:
        """Once the state's arrays have been replaced."""
        self.step_index, self.has_begun = step, True
        if isinstance(self._rewrite, Simulated):
            self._rewrite.has_run = False
        self.is_half_done = False
