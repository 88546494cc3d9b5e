"""The time and the last step's readings, which travel with an observation but not in its entries.

A single env's observation is a plain view of an array that also holds them. So the vector that
policies read is the same with or without them, and nothing is computed until a controller asks.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from memg_env.model.expr import Expr
from memg_env.model.network import Network
from memg_env.utils.array_types import Singles
from memg_env.utils.errors import InputError, suggest

LOST = (
    "readings: this observation has none. They come with those of a single env, and a copy or a "
    "wrapper that changes the observation loses them"
)


def reading_formulas(network: Network) -> dict[str, Expr]:
    """The columns of the episode table that a site can measure: powers, and what devices report."""
    actions = network.actions + network.optional_actions
    # A unit reports its load, which is the sum of two flows and a mix of its curve's points.
    parts = set(network.tied) - {action.positive for action in actions}
    parts |= {name for each in actions if each.overrun for name in (each.positive, each.overrun)}
    powers = {
        flow.column: Expr.symbol(name)
        for name, flow in network.flows.items()
        if flow.carriers and flow.unit == "kw" and name not in parts
    }
    return powers | dict(network.reports)


class Readings(Mapping[str, float]):
    """A misspelt name raises `InputError`, also in `get`, whose default is for the first step."""

    def __init__(
        self, names: tuple[str, ...], read: Callable[[], Mapping[str, float]], lacking: str = ""
    ) -> None:
        """`lacking` is the message about a `{name}` without a value, unless the step is a first."""
        self._names, self._read, self._lacking = names, read, lacking

    @cached_property
    def _values(self) -> Mapping[str, float]:
        return self._read()

    def __getitem__(self, name: str) -> float:
        if name in self._values:
            return self._values[name]
        if name not in self._names:
            raise InputError(f"readings: there is no {name!r}; {suggest(name, self._names)}")
        if self._lacking:
            raise InputError(self._lacking.format(name=name))
        raise KeyError(f"{name}: the first step has no readings yet; use readings.get(name, 0)")

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the env that computes them."""
        return Readings, (self._names, dict(self._values).copy, self._lacking)


class Stamped(np.ndarray[Any, Any]):
    """It owns an observation's memory. `read(raw)` gives the readings, unless `raw` holds them."""

    __slots__ = ("raw", "read", "seconds")

    seconds: int | None  # on the wall clock, since 1970
    read: Callable[[Any], Mapping[str, float]] | None
    raw: Any


def stamped(values: ArrayLike, time: pd.Timestamp | None, readings: Mapping[str, float]) -> Singles:
    """A copy of an observation's entries that carries these."""
    owner = np.asarray(values, np.float32).view(Stamped).copy()
    owner.seconds = None if time is None else int(time.timestamp())
    owner.read, owner.raw = None, readings
    return np.asarray(owner)


def stamp_of(observation: object, names: tuple[str, ...]) -> tuple[pd.Timestamp | None, Readings]:
    """Its time and its readings, which may have these `names`."""
    owner = getattr(observation, "base", None)
    if not isinstance(owner, Stamped):
        return None, Readings(names, dict, LOST)
    time = None if owner.seconds is None else pd.Timestamp(np.datetime64(owner.seconds, "s"))
    if owner.read is None:
        is_whole = isinstance(owner.raw, Readings)
        return time, owner.raw if is_whole else Readings(names, dict(owner.raw).copy)
    return time, Readings(names, partial(owner.read, owner.raw))


def as_bytes(observation: Singles, names: tuple[str, ...]) -> bytes:
    """For another process: the time, the readings and the entries, and nothing else."""
    time, readings = stamp_of(observation, names)
    known = dict(readings)
    head = [np.nan if time is None else time.timestamp(), *(known.get(n, np.nan) for n in names)]
    return np.array(head, "<f8").tobytes() + observation.astype("<f4").tobytes()


def from_bytes(message: bytes, names: tuple[str, ...]) -> Singles:
    seconds, *values = np.frombuffer(message, "<f8", 1 + len(names)).tolist()
    entries = np.frombuffer(message, "<f4", offset=8 * (1 + len(names)))
    time = None if np.isnan(seconds) else pd.Timestamp(np.datetime64(int(seconds), "s"))
    readings = {name: value for name, value in zip(names, values, strict=True) if value == value}
    return stamped(entries, time, readings)
