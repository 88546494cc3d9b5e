"""The levels from which an episode starts, as given or as drawn."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.kernel.arrays import State
from memg_env.model.network import Network
from memg_env.simulator.config import InitialStocks
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.simulator.rollout_model import RolloutModel
from memg_env.simulator.split_arrays import shared_split_arrays
from memg_env.simulator.viable_bounds import find_reservoir, largest_changes, viable_bounds
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest
from memg_env.utils.splitmix import GOLDEN, mix_bits

FARTHEST = 10.0  # times its typical size, for a stock without limits
# Of the way from the plant's level to a drawn one, in each attempt. After them, the plant's stands.
SHARES = (1.0, 1.0, 1.0, 0.5, 0.5, 0.25, 0.1)
TRIAL_DAYS = 2  # on an unbroken plant, unless a store has a level to end at
PILOT_DRAWS = 64  # if none of these is penalised, no later draw is tried
OWN_STREAM = np.uint64(0x5EED5707C5)  # so that drawing the stocks changes no episode


def unbounded_flexible_loads(network: Network) -> list[FlexibleLoad]:
    """Such as a zone's warmth. A car is a flexible load too, but its stock belongs to its visit."""
    return [each for each in find_flexible_loads(network) if not each.stock.is_store]


def start_ranges(
    network: Network, first: Mapping[str, Any], viable: Floats
) -> dict[str, tuple[float, float]]:
    """For each stock that may be set, the levels from which all that is due is within reach.

    `first` has the series in the first step of some episodes, and `viable` is [episode, action, 3]
    for that step.
    """
    ranges = {}
    for index, action in enumerate(network.actions):
        store = find_reservoir(network, action)
        if store is None or not store.stock.has_capacity or store.stock.daily:
            continue
        stock = store.stock
        changes = largest_changes(network, action, store, first, viable[:, index, 2])
        lows, highs = store.levels_before(viable[:, index, :2], changes).T
        low, high = lows.max(), highs.min()
        ranges[stock.name] = (
            min(max(low, stock.minimum), stock.initial),
            max(min(high, stock.maximum), stock.initial),
        )
    for each in unbounded_flexible_loads(network):
        far = FARTHEST * network.magnitude_of(each.stock.size)
        ranges[each.stock.name] = each.stock.initial - far, each.stock.initial + far
    return ranges


def read_start(
    network: Network, ranges: Mapping[str, tuple[float, float]], given: Any, count: int
) -> Floats:
    """[env, stock]: the checked levels, with NaN for each that is to be drawn."""
    if isinstance(given, list | tuple) and all(isinstance(e, Mapping | str | None) for e in given):
        if len(given) != count:
            raise InputError(f"initial_stocks: give one for all, or one for each of {count} envs")
        return np.vstack([read_start(network, ranges, each, 1) for each in given])
    if isinstance(given, str) and given == "random":
        if not ranges:
            raise InputError("initial_stocks: this plant has no store and no zone to draw")
        given = dict.fromkeys(ranges, "random")
    if not isinstance(given, Mapping | None):
        raise InputError(
            f"initial_stocks: should be 'random' or levels by the stock's name, not {given!r:.80}"
        )
    levels = np.tile(np.array([*network.initial_levels.values()], float), (count, 1))
    for name, value in (given or {}).items():
        if name in ranges:
            column = list(network.stocks).index(name)
            levels[:, column] = _checked(network, name, value, count, *ranges[name])
        elif name in network.stocks:
            raise InputError(
                f"initial_stocks: {name} always starts as the plant says; only stores and zones "
                f"can be set, here {', '.join(ranges) or 'none'}"
            )
        elif str(name).removeprefix("_") not in ranges:  # a batch's info holds such masks
            hint = suggest(name, list(ranges)) if ranges else "this plant has none to set"
            raise InputError(f"initial_stocks: no such stock {name!r}; {hint}")
    return levels


def given_start(network: Network, series: Mapping[str, Floats], given: Any) -> dict[str, float]:
    """The checked levels for one episode of these series, where they are not the plant's own."""
    viable = viable_bounds(network, series, 1, network.episode_steps)[:, 0]
    ranges = start_ranges(network, {name: at[0] for name, at in series.items()}, viable)
    (levels,) = read_start(network, ranges, given, 1)
    if np.isnan(levels).any():
        raise InputError("initial_stocks: only an env draws them; pass its `initial_stocks`")
    pairs = zip(network.stocks.values(), levels.tolist(), strict=True)
    return {stock.name: level for stock, level in pairs if level != stock.initial}


def _checked(
    network: Network, name: str, value: Any, count: int, low: float, high: float
) -> Floats | float:
    if isinstance(value, str) and value == "random":
        return np.nan
    values = np.asarray(value, dtype=object)
    are_numbers = all(isinstance(e, Real) and not isinstance(e, bool) for e in values.flat)
    if values.shape not in ((), (count,)) or not are_numbers:
        each = f", one for each of {count} envs" if count > 1 else ""
        raise InputError(
            f"initial_stocks: {name} takes a number{each} or 'random', not {value!r:.80}"
        )
    levels, stock = values.astype(float), network.stocks[name]
    rounding = 1e-6 * max(abs(low), abs(high))  # as of a level read from an observation
    for level in levels[~((levels >= low - rounding) & (levels <= high + rounding))]:
        is_held = stock.is_store and stock.minimum <= level <= stock.maximum
        why = "; from there, its own power cannot reach the level that is due" if is_held else ""
        raise InputError(
            f"initial_stocks: {name} must lie between {low:g} and {high:g}, not at {level:g}{why}"
        )
    return levels.clip(low, high)


class InitialStateSampler:
    """The stocks with which a simulator's episodes begin: the plant's, as given, or as drawn."""

    def __init__(
        self, task: Task, episodes: Episodes, count: int, default: InitialStocks, is_mid_run: bool
    ) -> None:
        """`task` has no further `control`, so that idling serves the loads.

        If the episodes stand for pieces of a longer run, a drawn one has drawn levels by default.
        A store that must end at a level still begins at the plant's.
        """
        self._task = task
        self._episodes = episodes
        self._wall_clock = episodes.wall_clock[:1]
        self._plant_levels = np.array([*task.network.initial_levels.values()], float)
        self.streams = np.zeros(count, np.uint64)
        self._only_if_drawn = default is None and is_mid_run
        if self._only_if_drawn:
            free = [name for name in self.ranges if task.network.stocks[name].target is None]
            default = dict.fromkeys(free, "random") or None
        self._default = None if default is None else self._levels(default)

    @cached_property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and the highest start of each stock that can be set."""
        network, split_arrays = self._task.network, shared_split_arrays(self._task, self._episodes)
        first = dict(zip(network.series_names, split_arrays.inputs[:, 0].T, strict=False))
        return start_ranges(network, first, split_arrays.viable_bounds[:, 0])

    def seed(self, envs: list[int], episode_streams: NDArray[np.uint64]) -> None:
        self.streams[envs] = episode_streams ^ OWN_STREAM

    def read(self, given: InitialStocks, is_drawn: NDArray[np.bool_]) -> Floats | None:
        """[env, stock], with NaN for each level that is to be drawn; None for the plant's levels.

        The default stands for a `given` of None, and for each None in a list. `is_drawn` tells for
        each env whether its episode is drawn, and not picked by its number.
        """
        default = self._default
        if default is not None and self._only_if_drawn:
            default = np.where(is_drawn[:, None], default, self._plant_levels)
        if given is None:
            return default
        levels = self._levels(given)
        if default is not None and isinstance(given, list | tuple):
            is_left = [each is None for each in given]
            levels[is_left] = default[is_left]
        return levels

    def _levels(self, given: InitialStocks) -> Floats:
        return read_start(self._task.network, self.ranges, given, len(self.streams))

    def sample(self, wanted: Floats | None, state: State) -> Floats:
        """Fill in the NaNs of `read`'s levels, by rejection sampling.

        A draw is rejected if idling through a mean episode is penalised more from there than from
        the plant's level. A trial on the true episode would let the start tell of its future.
        Most plants pay nothing from any level, and are spared the trials.
        """
        if wanted is None:
            return self._plant_levels
        is_drawn = np.isnan(wanted)
        levels = np.where(is_drawn, self._plant_levels, wanted)
        envs = np.flatnonzero(is_drawn.any(axis=1))
        if not len(envs):
            return levels
        self.streams[envs] += GOLDEN
        keys = mix_bits(self.streams)
        low, high = self._bands(state)
        places = np.arange(1, len(SHARES) * levels.shape[1] + 1, dtype=np.uint64) * GOLDEN
        anyway_kwh = None
        for share, place in zip(SHARES, places.reshape(len(SHARES), -1), strict=True):
            uniform = (mix_bits(keys[envs, None] + place) >> np.uint64(11)) / 2.0**53
            drawn = low[envs] + uniform * (high - low)[envs]
            moved = self._plant_levels + share * (drawn - self._plant_levels)
            tried = np.where(is_drawn[envs], moved, levels[envs])
            if self._is_safe_anywhere:
                levels[envs] = tried
                break
            penalty_kwh = self._idle_penalties(tried)
            if anyway_kwh is None:  # only those that pay any need the comparison
                anyway_kwh = np.zeros((len(levels), penalty_kwh.shape[1]))
                paying = envs[penalty_kwh.any(axis=1)]
                if len(paying):
                    anyway_kwh[paying] = self._idle_penalties(levels[paying])
            is_safe = (penalty_kwh <= anyway_kwh[envs] * (1 + 1e-9)).all(axis=1)
            levels[envs[is_safe]] = tried[is_safe]
            envs = envs[~is_safe]
            if not len(envs):
                break
        return levels

    def __getstate__(self) -> dict[str, Any]:
        """Without what is built on first use."""
        cached = (n for n, each in vars(type(self)).items() if isinstance(each, cached_property))
        return {name: vars(self)[name] for name in vars(self).keys() - cached}

    @cached_property
    def _flexible_loads(self) -> list[FlexibleLoad]:
        return unbounded_flexible_loads(self._task.network)

    @cached_property
    def _is_safe_anywhere(self) -> bool:
        """By a fixed pilot sample of the stores' levels: the lowest, the highest, and mixtures."""
        if self._flexible_loads:  # their bands differ from episode to episode
            return False
        levels = self._task.network.initial_levels
        low, high = np.transpose([self.ranges.get(n, (at, at)) for n, at in levels.items()])
        shares = np.random.default_rng(0).uniform(-0.5, 1.5, (PILOT_DRAWS, len(low))).clip(0, 1)
        shares[:2] = [[0], [1]]
        pilot, count = low + shares * (high - low), len(self.streams)
        batches = (pilot[first : first + count] for first in range(0, PILOT_DRAWS, count))
        return not any(self._idle_penalties(batch).any() for batch in batches)

    def _bands(self, state: State) -> Floats:
        """[low and high, env, stock]. A flexible load starts within its first step's bounds."""
        network = self._task.network
        ranges = [self.ranges.get(name, (0.0, 0.0)) for name in network.stocks]
        bands = np.transpose(ranges)[:, None].repeat(len(state.stocks), axis=1).astype(float)
        first = dict(zip(network.series_names, state.inputs[:, 0].T, strict=False))
        for each in self._flexible_loads:
            name = each.stock.name
            column = list(network.stocks).index(name)
            for band, bound in zip(bands, each.bounds(first), strict=True):
                band[:, column] = np.clip(bound, *self.ranges[name])
        return bands

    def _idle_penalties(self, levels: Floats) -> Floats:
        """[env, step]: the penalised kWh."""
        model, used = self._mean_episode, slice(len(levels))
        model.initial_stocks[used] = levels
        model.run(np.zeros((model.steps, len(model.network.actions))), used)
        if np.isnan(model.costs[used]).any():
            raise RuntimeError("a step could not be balanced; please report this")
        return model.penalty_kwh[used].copy()

    @cached_property
    def _mean_episode(self) -> RolloutModel:
        """Each of its days is the mean of the training days."""
        network = self._task.network
        days, of_day = (
            self._task.training.days,
            np.arange(network.episode_steps) % network.day_steps,
        )
        values = days.values.mean(axis=0)[None, of_day]
        own = {name: at.mean(axis=0)[None, of_day] for name, at in days.forecasts.items()}
        mean = Episodes(days.split, days.names, values, self._wall_clock, own)
        arrays = shared_split_arrays(self._task, mean)
        steps = network.episode_steps
        if network.is_unbroken and all(network.stocks[n].target is None for n in self.ranges):
            steps = min(steps, TRIAL_DAYS * network.day_steps)
        model = RolloutModel(network, steps, len(self.streams), record=False)
        model.inputs[:] = arrays.inputs[:, :steps, : len(network.series_names)]
        model.bounds = arrays.viable_bounds[:, :steps]
        return model
