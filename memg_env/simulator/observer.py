"""What an agent is shown: the kernel's observation, under `forecaster` and `observe`."""

import numpy as np

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.forecasts import ForecastWriter
from memg_env.simulator.observation_choice import chosen_task
from memg_env.utils.array_types import Singles


class ObservationWriter:
    """`task` is the controller's, and describes what is shown."""

    def __init__(self, whole: Task, episodes: Episodes, config: EnvConfig) -> None:
        self._whole = whole
        self._chosen = chosen_task(whole, config.observe)
        self.task = self._chosen or whole
        self.forecasts = ForecastWriter(whole, episodes, draws_outages=config.split == "train")

    @property
    def shown_entries(self) -> np.ndarray:
        """For each entry that is shown, its first one in the whole observation."""
        if self._chosen is None:
            return np.arange(len(self._whole.observation_names))
        return self._chosen.choice.firsts

    def complete(self, step: int, observations: Singles) -> Singles:
        """`observations` are the kernel's, before that step."""
        if step < self._whole.episode_steps:
            for write in self.forecasts.writers:
                write(step, observations)
        return observations if self._chosen is None else self._chosen.choose(observations)
