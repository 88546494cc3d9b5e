"""Saving a simulator's state and going back to it, in a time that no episode's length changes.

The series are copied once an episode, and shared by all its saved states. The rows of the episode
table are kept as a tree, to which each saved state adds only those since the last.
"""

from __future__ import annotations

import hashlib
import operator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError

if TYPE_CHECKING:
    from memg_env.simulator.aids import AidedSimulator


class Origin(NamedTuple):
    """What two envs must share for one to take the other's state."""

    plant_or_forecaster: str
    control: tuple[str, ...]
    split: str
    reward: str
    varied_share: float = 0.0
    choice_of_marginal_prices: bool = False


class Opening(NamedTuple):
    """What stays for a whole episode. Each array's first axis is the env."""

    # Equal keys mean equal series: a token, and which of its envs all here are, if they are one.
    key: tuple[object, int | None]
    streams: Any  # [env, 2]: of the episodes and of the starts
    episode: Any
    sampled: Any
    inputs: Floats
    start: Floats | None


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

    origin: Origin
    step: int
    opening: Opening
    moving: list[Any]  # copies of `AidedSimulator.moving`
    rows: Rows | None

    def __len__(self) -> int:
        return len(self.opening.episode)

    def __getitem__(self, env: int) -> EnvState:
        env = range(len(self))[operator.index(env)]
        one, ((token, source), *arrays) = slice(env, env + 1), self.opening
        picked = (None if each is None else each[one] for each in arrays)
        opening = Opening._make([(token, env if source is None else source), *picked])
        return replace(self, opening=opening, moving=[each[one] for each in self.moving])

    def __repr__(self) -> str:
        return f"<state of {len(self)} env(s) at step {self.step}>"


def origin_of(simulator: AidedSimulator) -> Origin:
    episodes, digest = simulator.episodes, hashlib.sha256()
    for array in (episodes.values, episodes.wall_clock, *episodes.forecasts.values()):
        digest.update(array.tobytes())
    split = f"{episodes.split} {digest.hexdigest()}"
    plant, control = simulator.plant.fingerprint, simulator.task.action_names
    options = simulator.reward, simulator.varied_share, simulator.marginal_prices
    return Origin(plant, control, split, *options)


def save(simulator: AidedSimulator) -> EnvState:
    if simulator.is_half_done or not simulator.has_begun:
        raise ResetNeeded("there is no whole state to save; call reset() first")
    state, step, rows = simulator.state, simulator.step_index, simulator.saved_rows
    if simulator.opening is None:
        simulator.opening = Opening(
            (object(), None if len(state.episode) > 1 else 0),
            _streams(simulator),
            state.episode.copy(),
            state.sampled.copy(),
            state.inputs.copy(),
            simulator.start,
        )
    if simulator.keeps_table and (rows is None or rows.end < step):
        first = 0 if rows is None else rows.end
        rows = simulator.saved_rows = Rows(rows, first, step, state.record[0, first:step].copy())
    moving = [each.copy() for each in simulator.moving]
    return EnvState(simulator.origin, step, simulator.opening, moving, rows)


def restore(simulator: AidedSimulator, saved: EnvState) -> None:
    if not isinstance(saved, EnvState):
        raise InputError(f"state: should be what get_state() returned, not {saved!r:.80}")
    _check(simulator, saved)
    if saved.opening is not simulator.opening or simulator.is_half_done:
        simulator.is_half_done = True
        _open(simulator, saved.opening)
    simulator.is_half_done = True
    for mine, values in zip(simulator.moving, saved.moving, strict=True):
        mine[...] = values
    if simulator.keeps_table and saved.rows is not simulator.saved_rows:
        _rewrite_rows(simulator.state.record[0], simulator.saved_rows, saved.rows)
        simulator.saved_rows = saved.rows
    simulator.resume_at(saved.step)


def _check(simulator: AidedSimulator, saved: EnvState) -> None:
    if saved.origin != simulator.origin:
        pairs = zip(Origin._fields, simulator.origin, saved.origin, strict=True)
        name = next(name for name, mine, its in pairs if mine != its)
        raise InputError(f"state: it is of an env with another {name.replace('_', ' ')}")
    if len(saved) not in (1, count := len(simulator.state.episode)):
        raise InputError(f"state: it is of {len(saved)} envs, not {count}; pick one as state[i]")
    if simulator.keeps_table and saved.rows is None:
        raise InputError(
            "state: a batch keeps no episode table, so a single env cannot go on from it"
        )


def _open(simulator: AidedSimulator, opening: Opening) -> None:
    state, present = simulator.state, simulator.opening
    simulator.opening = simulator.saved_rows = None
    if len(opening.episode) < (count := len(state.episode)):
        # Copies of one env keep their own streams, or all their later episodes would be alike too.
        arrays: tuple[Any, ...] = opening[2:]
        wide = (a if a is None else np.broadcast_to(a, (count, *a.shape[1:])) for a in arrays)
        opening = Opening._make([opening.key, _streams(simulator), *wide])
    if present is None or present.key != opening.key:
        state.inputs[:] = opening.inputs
    state.episode[:], state.sampled[:] = opening.episode, opening.sampled
    if simulator.varied is not None:
        simulator.varied.follow()
    state.random[:], simulator.start_streams[:] = opening.streams.T
    simulator.start, simulator.opening, simulator.seeded = opening.start, opening, True


def _streams(simulator: AidedSimulator) -> Any:
    return np.stack([simulator.state.random, simulator.start_streams], axis=1)


def _rewrite_rows(record: Floats, present: Rows | None, wanted: Rows | None) -> None:
    """Only those since the two parted."""
    while wanted is not None and wanted is not present:
        if present is not None and present.end > wanted.end:
            present = present.before
        else:
            record[wanted.first : wanted.end] = wanted.values
            wanted = wanted.before
