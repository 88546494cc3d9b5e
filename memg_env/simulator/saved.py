"""Saving a simulator's state and going back to it, in a time that no episode's length changes.

The series are copied once an episode, and shared by all its saved states. The rows of the episode
table are kept as a tree, to which each saved state adds only those since the last.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from memg_env.kernel.arrays import State
from memg_env.simulator.config import first_difference
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError


class SavedEpisode(NamedTuple):
    """What stays for a whole episode. Each array's first axis is the env."""

    # Equal keys mean equal series: a token, and which of its envs all here are, if they are one.
    key: tuple[object, int | None]
    streams: Any  # [env, 2]: of the episodes and of the starts
    number: Any
    sampled: Any
    inputs: Floats
    start: Floats


@dataclass(eq=False, slots=True)
class Rows:
    """A single env's record of the steps from `first` to before `end`."""

    before: Rows | None
    first: int
    end: int
    values: Floats

    def __reduce__(self) -> tuple[Any, ...]:
        """As one piece, since pickle would recurse along the chain."""
        pieces, rows = [self.values], self
        while rows.before is not None:
            rows = rows.before
            pieces.append(rows.values)
        return Rows, (None, 0, self.end, np.concatenate(pieces[::-1]))


@dataclass(eq=False, repr=False, slots=True)
class EnvState:
    """What `get_state` returns and `set_state` takes. `state[i]` is that of a batch's env i.

    It holds the episode's true future, and never changes. Its attributes are not public.
    """

    origin: dict[str, Any]  # what an env must share with its source to take it
    step: int
    episode: SavedEpisode
    carried: list[Any]  # copies of the arrays that one step hands to the next
    rows: Rows | None

    def __len__(self) -> int:
        return len(self.episode.number)

    def __getitem__(self, env: int) -> EnvState:
        env = range(len(self))[operator.index(env)]
        one = slice(env, env + 1)
        (token, source), *arrays = self.episode
        key = token, env if source is None else source
        episode = SavedEpisode(key, *(each[one] for each in arrays))
        return replace(self, episode=episode, carried=[each[one] for each in self.carried])

    def __repr__(self) -> str:
        return f"<state of {len(self)} env(s) at step {self.step}>"


class StateSaver:
    """Copies a simulator's arrays out and back, and remembers which copies still hold."""

    def __init__(
        self,
        state: State,
        start_streams: NDArray[np.uint64],
        also_carried: list[NDArray[Any]],
        keeps_table: bool,
    ) -> None:
        self._state = state
        self._start_streams = start_streams
        own = state.stocks, state.lent, state.anomaly_sums, state.basis, state.inverse
        self._carried: list[NDArray[Any]] = [*own, *also_carried]
        self._keeps_table = keeps_table
        self._episode: SavedEpisode | None = None
        self._rows: Rows | None = None

    def forget(self) -> None:
        """Once the episode or a random stream has changed."""
        self._episode = self._rows = None

    def save(self, origin: dict[str, Any], step: int) -> EnvState:
        state = self._state
        if self._episode is None:
            self._episode = SavedEpisode(
                (object(), None if len(state.episode) > 1 else 0),
                self._streams(),
                state.episode.copy(),
                state.sampled.copy(),
                state.inputs.copy(),
                state.start.copy(),
            )
        if self._keeps_table and (self._rows is None or self._rows.end < step):
            first = 0 if self._rows is None else self._rows.end
            self._rows = Rows(self._rows, first, step, state.record[0, first:step].copy())
        carried = [each.copy() for each in self._carried]
        return EnvState(origin, step, self._episode, carried, self._rows)

    def check(self, saved: object, origin: dict[str, Any]) -> None:
        if not isinstance(saved, EnvState):
            raise InputError(f"state: should be what get_state() returned, not {saved!r:.80}")
        if saved.origin != origin:
            name = first_difference(origin, saved.origin)
            raise InputError(f"state: it is of an env with another {name}")
        count = len(self._state.episode)
        if len(saved) not in (1, count):
            raise InputError(
                f"state: it is of {len(saved)} envs, not {count}; pick one as state[i]"
            )
        if self._keeps_table and saved.rows is None:
            raise InputError(
                "state: a batch keeps no episode table, so a single env cannot go on from it"
            )

    def restore(self, saved: EnvState) -> bool:
        """Returns whether the episode had to be loaded too."""
        is_other_episode = saved.episode is not self._episode
        if is_other_episode:
            self._load(saved.episode)
        for mine, values in zip(self._carried, saved.carried, strict=True):
            mine[...] = values
        if self._keeps_table and saved.rows is not self._rows:
            _rewrite_rows(self._state.record[0], self._rows, saved.rows)
            self._rows = saved.rows
        return is_other_episode

    def _load(self, episode: SavedEpisode) -> None:
        state, present, count = self._state, self._episode, len(self._state.episode)
        self.forget()
        if len(episode.number) < count:
            # Copies of one env keep their own streams, or all their later episodes would be alike.
            arrays: tuple[Any, ...] = episode[2:]
            wide = (np.broadcast_to(each, (count, *each.shape[1:])) for each in arrays)
            episode = SavedEpisode(episode.key, self._streams(), *wide)
        if present is None or present.key != episode.key:
            state.inputs[:] = episode.inputs
        state.episode[:] = episode.number
        state.sampled[:] = episode.sampled
        state.start[:] = episode.start
        state.random[:], self._start_streams[:] = episode.streams.T
        self._episode = episode

    def _streams(self) -> NDArray[np.uint64]:
        return np.stack([self._state.random, self._start_streams], axis=1)


def _rewrite_rows(record: Floats, present: Rows | None, wanted: Rows | None) -> None:
    """Only those since the two parted."""
    while wanted is not None and wanted is not present:
        if present is not None and present.end > wanted.end:
            present = present.before
        else:
            record[wanted.first : wanted.end] = wanted.values
            wanted = wanted.before
