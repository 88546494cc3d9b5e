"""The two kinds of batch behind `MicrogridVectorEnv`: of one plant, and of several.

Both have the same methods, and give Gymnasium's infos. The env locks, seeds and resets them.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import accumulate, pairwise
from typing import Any, NoReturn

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike, NDArray

from memg_env.envs.interfaces import check_same_structure, shared_interface
from memg_env.plant import Plant
from memg_env.simulator.action_decoder import ActionDecoder
from memg_env.simulator.config import BatchOptions, EnvConfig
from memg_env.simulator.derivatives import step_weights
from memg_env.simulator.info_columns import step_columns
from memg_env.simulator.lengths import SimulatorsByLength
from memg_env.simulator.saved import EnvState
from memg_env.simulator.simulator import CUT_SHORT, NO_EPISODE, Simulator
from memg_env.utils.errors import InputError

Array = NDArray[Any]
Infos = dict[str, Any]

NO_STATE = "a batch over several plants saves and takes no state; make a batch for each plant"


class OnePlantBatch:
    def __init__(self, plant: Plant, config: EnvConfig, options: BatchOptions) -> None:
        self._by_length = SimulatorsByLength(
            plant,
            config,
            options.num_envs,
            threads=options.threads,
            differentiable=options.differentiable,
        )
        self.simulator = self._by_length.present
        self.columns = step_columns(self.simulator)
        self.action_space = self.simulator.action_space
        self._mask = np.ones(options.num_envs, bool)
        self._note_episodes()

    @property
    def simulators(self) -> list[Simulator]:
        return [self.simulator]

    @property
    def is_half_done(self) -> bool:
        return self.simulator.is_half_done

    def seed(self, seeds: Sequence[int | None]) -> None:
        self.simulator.seed(seeds)

    def reset(self, options: Mapping[str, Any], steps: int | None = None) -> tuple[Array, Infos]:
        self._by_length.prepare_reset(options, steps)
        self._follow_present()
        observations, count = self.simulator.reset(options), self.simulator.count
        self._note_episodes()
        infos = self._infos(np.zeros(count), np.zeros(count))  # TorchRL wants a step's keys
        if self.columns is not None:
            infos |= masked(self.columns.at_start(), self._mask)
        return observations, infos

    def step(self, actions: Array) -> tuple[Array, Array, Infos]:
        observations, rewards = self.simulator.step(actions)
        outcome = self.simulator.state.outcome
        infos = self._infos(outcome[0].copy(), outcome[1].copy())
        if self.columns is not None:
            infos |= masked(self.columns.of_batch(), self._mask)
        return observations, rewards, infos

    def initial_stocks(self) -> dict[str, Array]:
        return self.simulator.initial_stocks()

    def cost_gradient(self, weights: ArrayLike | None) -> Array:
        if self.simulator.tape is None:
            raise InputError("cost_gradient: make the batch with differentiable=True")
        return self.simulator.tape.cost_gradient(weights)

    def save(self) -> EnvState:
        return self.simulator.save()

    def restore(self, state: EnvState) -> None:
        self._by_length.prepare_restore(state)
        self._follow_present()
        if self.simulator.restore(state):
            self._note_episodes()

    def _follow_present(self) -> None:
        if self.simulator is not self._by_length.present:
            self.simulator = self._by_length.present
            self.columns = step_columns(self.simulator)

    def _note_episodes(self) -> None:
        state = self.simulator.state
        numbers = self.simulator.numbers[state.episode]
        self._episode_index = np.where(state.sampled, -1.0 - numbers, numbers)

    def _infos(self, cost: Array, penalty_kwh: Array) -> Infos:
        """Written out, since a small batch would notice the time of `masked`."""
        state, mask = self.simulator.state, self._mask
        return {
            "cost": cost,
            "penalty_kwh": penalty_kwh,
            "episode_index": self._episode_index.copy(),
            "sampled": state.sampled.astype(float),
            "_cost": mask.copy(),
            "_penalty_kwh": mask.copy(),
            "_episode_index": mask.copy(),
            "_sampled": mask.copy(),
        }


class SeveralPlantsBatch:
    """A `OnePlantBatch` for each plant, side by side, with their results joined."""

    def __init__(self, plants: Sequence[Plant], config: EnvConfig, options: BatchOptions) -> None:
        self._num_envs = num_envs = options.num_envs
        if num_envs < len(plants):
            raise InputError(f"num_envs: {len(plants)} plants need as many envs, not {num_envs}")
        if not isinstance(config.split, str):
            raise InputError("split: episodes belong to one plant; give the name of a split")
        counts = envs_of_each(len(plants), num_envs)
        self._parts: list[tuple[OnePlantBatch, slice]] = []
        for plant, (first, end) in zip(
            plants, pairwise(accumulate(counts, initial=0)), strict=True
        ):
            envs = slice(first, end)
            own = config.replace(initial_stocks=self._share(config.initial_stocks, envs))
            with _naming(plant.name):
                part = OnePlantBatch(plant, own, options.replace(num_envs=end - first))
            self._parts.append((part, envs))
        tasks = [simulator.observer.task for simulator in self.simulators]
        check_same_structure(tasks)
        _check_same_columns([part for part, _ in self._parts])
        space: Any = self.simulators[0].action_space
        space.memg_interface = shared_interface(space.memg_interface, plants)
        self.action_space = space
        self._decoder = ActionDecoder(tasks[0], config, (num_envs,))
        self.is_half_done = False  # an error between two parts leaves them out of step

    @property
    def simulators(self) -> list[Simulator]:
        return [part.simulator for part, _ in self._parts]

    def seed(self, seeds: Sequence[int | None]) -> None:
        for part, envs in self._parts:
            part.seed(seeds[envs])

    def reset(self, options: Mapping[str, Any]) -> tuple[Array, Infos]:
        shares = [self._share(options, envs) for _, envs in self._parts]
        results: list[tuple[Array, Infos]] = []
        self.is_half_done = True
        for (part, _), share in zip(self._parts, shares, strict=True):
            with _naming(part.simulator.plant.name):
                results.append(part.reset(share, self.simulators[0].steps if results else None))
        self.is_half_done = False
        observations, infos = map(_joined, zip(*results, strict=True))
        return observations, infos

    def step(self, actions: Array) -> tuple[Array, Array, Infos]:
        first = self.simulators[0]
        if self.is_half_done or first.step_index == first.steps:
            raise ResetNeeded(CUT_SHORT if self.is_half_done else NO_EPISODE)
        self._decoder.check_finite(self._decoder.decode(actions))  # so a bad action moves no env
        actions = np.asarray(actions)
        self.is_half_done = True
        results = [part.step(actions[envs]) for part, envs in self._parts]
        self.is_half_done = False
        observations, rewards, infos = map(_joined, zip(*results, strict=True))
        return observations, rewards, infos

    def initial_stocks(self) -> dict[str, Array]:
        return _joined([part.initial_stocks() for part, _ in self._parts])

    def cost_gradient(self, weights: ArrayLike | None) -> Array:
        if self.is_half_done:
            raise ResetNeeded(CUT_SHORT)
        first, _ = self._parts[0]
        tape = first.simulator.tape
        if tape is None or not tape.steps:
            return first.cost_gradient(None)  # which says what is missing
        each = step_weights(weights, len(tape.steps), self._num_envs)
        return np.concatenate([part.cost_gradient(each[:, envs]) for part, envs in self._parts], 1)

    def save(self) -> NoReturn:
        raise InputError(NO_STATE)

    def restore(self, state: EnvState) -> NoReturn:
        raise InputError(NO_STATE)

    def _share(self, option: Any, envs: slice) -> Any:
        """These envs' part of an option, which has one value for all envs or one for each."""
        if isinstance(option, Mapping):
            return {name: self._share(value, envs) for name, value in option.items()}
        if isinstance(option, str) or not np.iterable(option):
            return option
        values = list(option)
        if len(values) != self._num_envs:
            raise InputError(f"options: give one value, or one for each of {self._num_envs} envs")
        return values[envs]


def masked(infos: Infos, mask: Array) -> Infos:
    """Gymnasium pairs each entry with a mask of the envs that have it."""
    return infos | {f"_{name}": mask.copy() for name in infos}


def envs_of_each(plants: int, num_envs: int) -> list[int]:
    """Equal numbers; the first plants take what is left over."""
    return [num_envs // plants + (place < num_envs % plants) for place in range(plants)]


def _check_same_columns(parts: Sequence[OnePlantBatch]) -> None:
    names = [set(part.columns.names if part.columns else ()) for part in parts]
    for part, own in zip(parts, names, strict=True):
        if lacking := set.union(*names) - own:
            plant = part.simulator.plant.name
            raise InputError(f"info_columns: {plant} lacks {min(lacking)!r} of another plant")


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
