"""Training episodes whose loads vary too, as a generator of `scenarios/` draws them.

The kernel looks up the viable bounds by an env's episode. Those follow from the loads, so each env
here plays an entry of its own in the split's arrays.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.kernel.arrays import SplitArrays, State
from memg_env.plant import Plant
from memg_env.scenarios.analogue import AnalogueSampler
from memg_env.scenarios.generator import EpisodeGenerator, OwnGenerator
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.split_arrays import shared_split_arrays
from memg_env.simulator.viable_bounds import actions_reading, viable_bounds
from memg_env.utils.splitmix import GOLDEN, mix_bits, uniforms

OWN_STREAM = np.uint64(0x10AD5EED)  # so that varying changes no episode's date
BY_EPISODE = [name for name in SplitArrays._fields if name != "inputs"]

_analogue_sampler = lru_cache(maxsize=4)(AnalogueSampler)


def choose_generator(plant: Plant, config: EnvConfig) -> EpisodeGenerator | None:
    """None if no episode varies."""
    if config.split != "train" or not config.varied_share:
        return None
    task = plant.task(config.control)
    if config.generator is None:
        return _analogue_sampler(task, plant.sampled_share > 0)
    return OwnGenerator(plant, task, config.generator)


class VariedEpisodes:
    """`split_arrays` has an entry for each env of `state`; `playing` gives its reader's state."""

    def __init__(
        self,
        task: Task,
        episodes: Episodes,
        state: State,
        generator: EpisodeGenerator,
        share: float,
    ) -> None:
        self._network, self._state = task.network, state
        self._generator, self._share = generator, share
        self._wall_clock = episodes.wall_clock
        self._measured = shared_split_arrays(task, episodes)
        self._guarded = actions_reading(task.network, generator.names)
        priced = task.network.end_pricing.inputs if task.network.end_pricing else ()
        self._moves_end_prices = not set(priced).isdisjoint(generator.names)
        own = {name: getattr(self._measured, name)[state.episode] for name in BY_EPISODE}
        self.split_arrays = SplitArrays(inputs=state.inputs, **own)
        self.follow()

    def draw(self, is_drawn: NDArray[np.bool_]) -> None:
        """Vary the episodes that the kernel has just drawn, and none that was asked for."""
        state = self._state
        keys = mix_bits(state.random ^ OWN_STREAM)
        envs = np.flatnonzero((uniforms(keys, 1)[:, 0] < self._share) & is_drawn)
        if not len(envs) or not self._generator.names:
            return
        inputs, rest_of_streams = state.inputs[envs], keys[envs] + GOLDEN
        self._generator.vary(inputs, self._wall_clock[state.episode[envs]], rest_of_streams)
        state.inputs[envs], state.sampled[envs] = inputs, True

    def follow(self) -> None:
        """Fit the arrays to the state's episodes and series."""
        state = self._state
        for name in BY_EPISODE:
            getattr(self.split_arrays, name)[:] = getattr(self._measured, name)[state.episode]
        if self._guarded or self._moves_end_prices:
            series = dict(zip(self._network.series_names, state.inputs.T, strict=False))
            series = self._network.with_corridors({name: at.T for name, at in series.items()})
            for index, name in enumerate(self._network.series_names):
                state.inputs[..., index] = series[name]
        if self._guarded:
            count, steps, _ = state.inputs.shape
            viable = viable_bounds(self._network, series, count, steps, only=self._guarded)
            self.split_arrays.viable_bounds[:, :, self._guarded] = viable[:, :, self._guarded]


def playing(state: State) -> State:
    """The same arrays, but env i looks up entry i of the split's arrays."""
    return state._replace(episode=np.arange(len(state.episode)), sampled=state.sampled.copy())
