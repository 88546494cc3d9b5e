"""A simulator for each length of a split's episodes, since a batch steps and ends together."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from memg_env.plant import Plant
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.saved import EnvState
from memg_env.simulator.simulator import Simulator, chosen_episodes
from memg_env.utils.errors import InputError
from memg_env.utils.splitmix import mix_bits, uniforms

OWN_STREAM = np.uint64(0x1E9674)  # so that drawing the length changes no other draw


class SimulatorsByLength:
    """`present` plays the episode under way. It begins as the one of the longest episodes.

    The arguments are those of `Simulator`. Only an unbroken plant's runs differ in length.
    """

    def __init__(self, plant: Plant, config: EnvConfig, count: int | None, **options: Any) -> None:
        self.episodes = plant.episodes(config.split)
        self._arguments = plant, config, count
        self._options = options
        self._made: dict[int, Simulator] = {}
        self.present = self._of_length(int(self.episodes.lengths.max()))
        self._are_alike = bool((self.episodes.lengths == self.present.steps).all())

    def prepare_reset(self, options: Mapping[str, Any] | None, steps: int | None = None) -> None:
        """Turn to the length of the episodes that are chosen, or else to `steps`, or draw one."""
        if self._are_alike and steps in (None, self.present.steps):
            return
        lengths = self.episodes.lengths
        chosen = chosen_episodes(self.episodes, (options or {}).get("episode"), self.present.count)
        wanted = {*lengths[chosen[chosen >= 0]].tolist(), *([steps] if steps else [])}
        if len(wanted) > 1 or not wanted <= set(lengths.tolist()):
            raise InputError(
                f"the envs of a batch end together, and these {self.episodes.split} runs differ "
                "in length; choose runs of one length, play them in a single env, "
                "or set the plant's `training_episode_days` or `episode_days`"
            )
        if not wanted:
            draw = uniforms(mix_bits(self.present.state.random[:1] ^ OWN_STREAM), 1).item()
            wanted = {int(lengths[int(draw * len(lengths))])}
        self._turn_to(*wanted)

    def prepare_restore(self, saved: object) -> None:
        """Turn to the length of a saved state's episode, if that is one of these."""
        if isinstance(saved, EnvState) and saved.episode.inputs.shape[1] in self.episodes.lengths:
            steps = saved.episode.inputs.shape[1]
            self._of_length(steps).check(saved)
            self._turn_to(steps)

    def _turn_to(self, steps: int) -> None:
        if steps != self.present.steps:
            following = self._of_length(steps)
            following.take_over_from(self.present)
            self.present = following

    def _of_length(self, steps: int) -> Simulator:
        if steps not in self._made:
            self._made[steps] = Simulator(*self._arguments, steps=steps, **self._options)
        return self._made[steps]
