"""The stocks with which a simulator's episodes begin, as given or as drawn."""

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.kernel.arrays import SplitArrays, State
from memg_env.series.episodes import Episodes
from memg_env.series.simulated import GOLDEN, mix_bits
from memg_env.simulator.blind import Blind
from memg_env.simulator.program import new_state
from memg_env.simulator.split_arrays import shared_split_arrays
from memg_env.simulator.start_levels import (
    InitialStocks,
    read_start,
    start_ranges,
    unbounded_tended,
)
from memg_env.utils.array_types import Floats

# Of the way from the plant's level to a drawn one, in each attempt. After them, the plant's stands.
SHARES = (1.0, 1.0, 1.0, 0.5, 0.5, 0.25, 0.1)


class Starts:
    def __init__(self, task: Task, episodes: Episodes) -> None:
        """`task` has no further `control`, so that idling serves the loads."""
        network, split_arrays = task.network, shared_split_arrays(task, episodes)
        self._task, self._wall_clock = task, episodes.wall_clock[:1]
        first = dict(zip(network.series_names, split_arrays.inputs[:, 0].T, strict=False))
        self.ranges = start_ranges(network, first, split_arrays.reach[:, 0])
        self.usual = np.array([*network.initial_levels.values()], float)
        self.end_prices = np.array([s.end_price for s in network.stocks.values()], float)
        self._tended = unbounded_tended(network)

    def read(self, given: InitialStocks, count: int, otherwise: Floats | None = None) -> Floats:
        """[env, stock], with NaN for each level that is to be drawn.

        An env that is given None in a list gets its row of `otherwise`.
        """
        levels = read_start(self._task.network, self.ranges, given, count)
        if otherwise is not None and isinstance(given, list | tuple):
            is_left = [each is None for each in given]
            levels[is_left] = otherwise[is_left]
        return levels

    def draw(self, wanted: Floats, state: State, streams: NDArray[np.uint64]) -> Floats:
        """Fill in the NaNs, so that idling through a mean episode is penalised no more.

        A trial on the true episode would let the start tell of its future.
        """
        is_drawn = np.isnan(wanted)
        levels = np.where(is_drawn, self.usual, wanted)
        if not len(envs := np.flatnonzero(is_drawn.any(axis=1))):
            return levels
        streams[envs] += GOLDEN
        keys, (low, high) = mix_bits(streams), self._bands(state)
        places = np.arange(1, len(SHARES) * len(self.usual) + 1, dtype=np.uint64) * GOLDEN
        anyway_kwh = None
        for share, place in zip(SHARES, places.reshape(len(SHARES), -1), strict=True):
            uniform = (mix_bits(keys[envs, None] + place) >> np.uint64(11)) / 2.0**53
            drawn = low[envs] + uniform * (high - low)[envs]
            tried = np.where(
                is_drawn[envs], self.usual + share * (drawn - self.usual), levels[envs]
            )
            penalty_kwh = self._idle_penalties(tried)
            if anyway_kwh is None:  # only those that pay any need the comparison
                anyway_kwh = np.zeros((len(levels), penalty_kwh.shape[1]))
                if len(paying := envs[penalty_kwh.any(axis=1)]):
                    anyway_kwh[paying] = self._idle_penalties(levels[paying])
            is_safe = (penalty_kwh <= anyway_kwh[envs] * (1 + 1e-9)).all(axis=1)
            levels[envs[is_safe]] = tried[is_safe]
            if not len(envs := envs[~is_safe]):
                break
        return levels

    def _bands(self, state: State) -> Floats:
        """[low and high, env, stock]. A tended stock is drawn within its first step's bounds."""
        network = self._task.network
        ranges = [self.ranges.get(name, (0.0, 0.0)) for name in network.stocks]
        bands = np.transpose(ranges)[:, None].repeat(len(state.stocks), axis=1).astype(float)
        first = dict(zip(network.series_names, state.inputs[:, 0].T, strict=False))
        for each in self._tended:
            column = list(network.stocks).index(name := each.stock.name)
            for band, bound in zip(bands, each.bounds(first), strict=True):
                band[:, column] = np.clip(bound, *self.ranges[name])
        return bands

    def _idle_penalties(self, levels: Floats) -> Floats:
        """[env, step]: the penalised kWh."""
        network = self._task.network
        trial = new_state(network, len(levels), record=False)
        trial.inputs[:] = self._mean_episode.inputs[..., : len(network.series_names)]
        trial.stocks[:] = levels
        self._blind.start_cold(trial)
        take = self._blind.stepper(trial)
        penalty_kwh = np.empty((network.episode_steps, len(levels)))
        for step, row in enumerate(penalty_kwh):
            if take(step):
                raise RuntimeError(f"step {step} could not be balanced; please report this")
            row[:] = trial.outcome[1]
        return penalty_kwh.T

    @cached_property
    def _blind(self) -> Blind:
        return Blind(self._task.network, self._mean_episode.reach)

    @cached_property
    def _mean_episode(self) -> SplitArrays:
        """Each of its days is the mean of the training days."""
        days, count = self._task.training.days, self._task.network.episode_days
        values = np.tile(days.values.mean(axis=0), (1, count, 1))
        own = {name: np.tile(at.mean(axis=0), (1, count)) for name, at in days.forecasts.items()}
        mean = Episodes(days.split, days.names, values, self._wall_clock, own)
        return shared_split_arrays(self._task, mean)
