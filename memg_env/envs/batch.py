"""One batch over several plants of the same structure."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from memg_env.envs.interfaces import check_same_structure, shared_interface
from memg_env.envs.vector import Array, MicrogridVectorEnv, Seeds, bytes_of_an_env
from memg_env.plant import Plant
from memg_env.plant.file import Plants, load_all_plants
from memg_env.simulator.derivatives import step_weights
from memg_env.simulator.memory import check_memory
from memg_env.utils.errors import InputError, check_count

CUT_SHORT = "the last step or reset was cut short; call reset() first"
NO_STATE = "a batch over several plants saves and takes no state; make a batch for each plant"


class SeveralPlantsEnv(MicrogridVectorEnv):
    """What `MicrogridVectorEnv` makes of several plants: a batch for each, side by side.

    Every option goes to each of those parts, and their results are joined.
    """

    def __init__(self, plant: Plants, num_envs: int = 1, **options: Any) -> None:
        plants = load_all_plants(plant)
        check_count("num_envs", num_envs)
        if num_envs < len(plants):
            raise InputError(f"num_envs: {len(plants)} plants need as many envs, not {num_envs}")
        if not isinstance(options.get("split", "train"), str):
            raise InputError("split: episodes belong to one plant; give the name of a split")
        check_memory("num_envs", num_envs, bytes_of_an_env(plants[0].task(), **options))
        counts = envs_of_each(len(plants), num_envs)
        self._slices = [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
        self.num_envs, starts = num_envs, options.get("initial_stocks")
        self._parts = [
            _part(each, count, options | {"initial_stocks": self._share(starts, envs)})
            for each, count, envs in zip(plants, counts, self._slices, strict=True)
        ]
        check_same_structure([part.task for part in self._parts])
        _check_same_columns(self._parts)
        self._first = first = self._parts[0]
        self._is_half_done = False
        self.plants = tuple(each for part in self._parts for each in part.plants)
        self.tasks = tuple(each for part in self._parts for each in part.tasks)
        self.metadata = first.metadata
        space: Any = first.single_action_space
        space.memg_interface = shared_interface(space.memg_interface, self.plants)
        self.single_action_space = space
        self.single_observation_space = first.single_observation_space
        self.action_space = batch_space(space, num_envs)
        self.observation_space = batch_space(self.single_observation_space, num_envs)

    def __getattr__(self, name: str) -> Any:
        instead = {"plant": "plants[i]", "task": "tasks[i]", "episodes": "plants[i].episodes(…)"}
        hint = f"; for env i, use {instead[name]}" if name in instead else ""
        raise AttributeError(f"a batch of several plants has no {name!r}{hint}")

    def reset(
        self, *, seed: Seeds = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        with self._first._simulator.lock:
            seeds = self._seeds_from(seed, all(part._simulator.seeded for part in self._parts))
            shares = [self._share(options or {}, envs) for envs in self._slices]
            results = []
            with self._moving():
                for part, envs, share in zip(self._parts, self._slices, shares, strict=True):
                    with _naming(part.plant.name):
                        own_seeds = None if seeds is None else seeds[envs]
                        results.append(part.reset(seed=own_seeds, options=share))
            observations, infos = map(_joined, zip(*results, strict=True))
            return observations, infos

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        simulator = self._first._simulator
        with simulator.lock:
            if self._is_half_done:
                raise ResetNeeded(CUT_SHORT)
            if simulator.step_index < simulator.steps:
                actions = self._checked(actions)
            elif simulator.seeded and self.metadata["autoreset_mode"] is AutoresetMode.NEXT_STEP:
                actions = np.zeros(self.num_envs)  # this step only resets
            else:
                raise ResetNeeded("no episode is under way; call reset() before step()")
            with self._moving():
                pairs = zip(self._parts, self._slices, strict=True)
                results = [part._step(actions[envs]) for part, envs in pairs]
            observations, rewards, ends, cuts, infos = map(_joined, zip(*results, strict=True))
            return observations, rewards, ends, cuts, infos

    @property
    def initial_stocks(self) -> dict[str, Array]:
        return _joined([part.initial_stocks for part in self._parts])

    def cost_gradient(self, weights: ArrayLike | None = None) -> Array:
        with self._first._simulator.lock:
            if self._is_half_done:
                raise ResetNeeded(CUT_SHORT)
            steps = len(getattr(self._first._simulator, "tape", ()))
            if not steps:
                return self._first.cost_gradient()  # which says what is missing
            each = step_weights(weights, steps, self.num_envs)
            pairs = zip(self._parts, self._slices, strict=True)
            return np.concatenate([part.cost_gradient(each[:, envs]) for part, envs in pairs], 1)

    def get_state(self) -> NoReturn:
        raise InputError(NO_STATE)

    def set_state(self, state: object) -> NoReturn:
        raise InputError(NO_STATE)

    @contextmanager
    def _moving(self) -> Iterator[None]:
        """An error within it leaves the parts out of step, until the next reset."""
        self._is_half_done = True
        yield
        self._is_half_done = False

    def _checked(self, actions: Array) -> Array:
        """All of them before any part moves, so that a bad action moves no env."""
        simulator, names = self._first._simulator, self._first.task.action_names
        grid = simulator._grid
        shape = (self.num_envs, len(names))
        powers = simulator.as_actions(actions if grid is None else grid.actions(actions), shape)
        if not np.isfinite(powers).all():
            env, entry = np.argwhere(~np.isfinite(powers))[0]
            raise InputError(
                f"action[{entry}] ({names[entry]}) of env {env} is {powers[env, entry]}; "
                "actions must be finite"
            )
        return np.asarray(actions)

    def _share(self, option: Any, envs: slice) -> Any:
        """These envs' part of an option, which has one value for all envs or one for each."""
        if isinstance(option, Mapping):
            return {name: self._share(value, envs) for name, value in option.items()}
        if isinstance(option, str) or not np.iterable(option):
            return option
        values = list(option)
        if len(values) != self.num_envs:
            raise InputError(f"options: give one value, or one for each of {self.num_envs} envs")
        return values[envs]


def envs_of_each(plants: int, num_envs: int) -> list[int]:
    """Equal numbers; the first plants take what is left over."""
    return [num_envs // plants + (place < num_envs % plants) for place in range(plants)]


def _check_same_columns(parts: Sequence[MicrogridVectorEnv]) -> None:
    names = [set(part._columns.names if part._columns else ()) for part in parts]
    for part, own in zip(parts, names, strict=True):
        if lacking := set.union(*names) - own:
            raise InputError(
                f"info_columns: {part.plant.name} lacks {min(lacking)!r} of another plant"
            )


def _part(plant: Plant, count: int, options: Mapping[str, Any]) -> MicrogridVectorEnv:
    with _naming(plant.name):
        return MicrogridVectorEnv(plant, count, **options)


@contextmanager
def _naming(plant_name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{plant_name}: {str(error).removeprefix(f'{plant_name}: ')}") from None


def _joined(parts: Sequence[Any]) -> Any:
    """The parts' arrays, or their dictionaries of arrays, as one."""
    if isinstance(parts[0], dict):
        return {name: _joined([part[name] for part in parts]) for name in parts[0]}
    return np.concatenate(parts)
