"""Which stocks an episode may start from at other levels than the plant's, and at which."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np

from memg_env.model.network import Network
from memg_env.simulator.reach import find_reservoir, reachable_levels
from memg_env.simulator.tended import Tended, find_tended
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest

_OneStart = Literal["random"] | Mapping[str, Any] | None
# "random", or by stock a level, one for each env or "random"; or one of those for each env.
InitialStocks = _OneStart | Sequence[_OneStart]

FARTHEST = 10.0  # times its typical size, for a stock without limits


def unbounded_tended(network: Network) -> list[Tended]:
    """Such as a zone's warmth. A car's stock is tended too, but belongs to its visit."""
    return [each for each in find_tended(network) if not each.stock.is_store]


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
    for each in unbounded_tended(network):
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
    reach = reachable_levels(network, series, 1, network.episode_steps)[:, 0]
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
