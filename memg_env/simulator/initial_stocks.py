"""The levels from which an episode starts, as given or as drawn."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.kernel.arrays import SplitArrays, State
from memg_env.model.network import Network
from memg_env.simulator.blind import Blind
from memg_env.simulator.flexible_loads import FlexibleLoad, find_flexible_loads
from memg_env.simulator.program import new_state
from memg_env.simulator.split_arrays import shared_split_arrays
from memg_env.simulator.viable_bounds import find_reservoir, viable_bounds
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest
from memg_env.utils.splitmix import GOLDEN, mix_bits

# Which stocks an episode may start from at other levels than the plant's, and at which.


_OneStart = Literal["random"] | Mapping[str, Any] | None
# "random", or by stock a level, one for each env or "random"; or one of those for each env.
InitialStocks = _OneStart | Sequence[_OneStart]

FARTHEST = 10.0  # times its typical size, for a stock without limits


def unbounded_flexible_loads(network: Network) -> list[FlexibleLoad]:
    """Such as a zone's warmth. A car's stock is tended too, but belongs to its visit."""
    return [each for each in find_flexible_loads(network) if not each.stock.is_store]


def start_ranges(
    network: Network, first: Mapping[str, Any], reach: Floats
) -> dict[str, tuple[float, float]]:
    """For each stock that may be set, the levels from which all that is due is within reach.

    `first` has the series in the first step of some episodes, and `reach` is [episode, action, 3]
    for that step.
    """
    ranges = {}
    for index, action in enumerate(network.actions):
        store = find_reservoir(network, action)
        if store is None or not (stock := store.stock).has_capacity or stock.daily:
            continue
        fill_kw, drain_kw = (network.flows[flow].max_kw.evaluate(first) for flow in action.flows)
        lowest, highest, drift = reach[:, index].T
        low = np.max(lowest - drift - store.fill_gain * fill_kw) / stock.retention
        high = np.min(highest - drift + store.drain_gain * drain_kw) / stock.retention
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
    reach = viable_bounds(network, series, 1, network.episode_steps)[:, 0]
    ranges = start_ranges(network, {name: at[0] for name, at in series.items()}, reach)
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


# The stocks with which a simulator's episodes begin, as given or as drawn.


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
        self._tended = unbounded_flexible_loads(network)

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
