"""What an agent is shown: the kernel's observation, under `forecaster` and `observe`."""

from typing import Any

import numpy as np

from memg_env.agent.observation import compress
from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.forecasts.seasonal import Forecaster
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.forecasts import Simulated, Tables, bind_forecasts
from memg_env.simulator.observation_choice import chosen_task
from memg_env.simulator.outages import announce, announced_draws
from memg_env.utils.array_types import Singles
from memg_env.utils.errors import InputError


class ObservationWriter:
    """`task` is the controller's, and describes what is shown."""

    def __init__(self, whole: Task, episodes: Episodes, config: EnvConfig) -> None:
        self._whole = whole
        self._episodes = episodes
        self._chosen = chosen_task(whole, config.observe)
        self.task = self._chosen or whole
        self._forecaster = config.forecaster(whole) if callable(config.forecaster) else None
        self._announced = announced_draws(whole) if config.split == "train" else []

    @property
    def interface(self) -> dict[str, Any]:
        """What a saved policy must agree with."""
        if self._forecaster is None:
            return self.task.interface
        return self.task.interface | {"forecaster_class": type(self._forecaster).__name__}

    @property
    def shown_entries(self) -> np.ndarray:
        """For each entry that is shown, its first one in the whole observation."""
        if self._chosen is None:
            return np.arange(len(self._whole.observation_names))
        return self._chosen.choice.firsts

    def bind(self, tables: Tables, threads: int) -> None:
        self._state = tables[2]
        self._rewrite = None
        if self._forecaster is None:
            self._rewrite = bind_forecasts(self._whole, self._episodes, tables, threads)

    def resume(self) -> None:
        """Once the state's arrays have been replaced."""
        if isinstance(self._rewrite, Simulated):
            self._rewrite.has_run = False

    def complete(self, step: int, observations: Singles) -> Singles:
        """`observations` are the kernel's, before that step."""
        if self._rewrite is not None and step < self._whole.episode_steps:
            self._rewrite(step, observations)
        elif self._forecaster is not None and step < self._whole.episode_steps:
            self._replace_forecasts(self._forecaster, step, observations)
        for index in self._announced:
            announce(self._whole, index, self._state.inputs, step, observations)
        return observations if self._chosen is None else self._chosen.choose(observations)

    def _replace_forecasts(self, forecaster: Forecaster, step: int, observations: Singles) -> None:
        network, layout = self._whole.network, self._whole.layout
        measured = [list(network.inputs).index(name) for name in network.measured]
        start = self._episodes.wall_clock[self._state.episode, 0]
        past = self._state.inputs[:, : step + 1, measured]
        forecast = np.asarray(forecaster.predict(past, start), dtype=float)
        shape = (len(observations), network.day_steps - 1, len(measured))
        if forecast.shape != shape:
            raise InputError(f"the forecast has shape {forecast.shape}, but needs shape {shape}")
        if not np.isfinite(forecast).all():
            raise InputError(f"the forecast at step {step} holds NaN or infinity")
        leads = min(network.day_steps, network.episode_steps - step) - 1
        for series, index in enumerate(measured):
            first = layout.outlook_start + index * network.day_steps + 1
            scaled = forecast[:, :leads, series] / layout.input_scales[index]
            observations[:, first : first + leads] = compress(scaled)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_rewrite": None}  # `bind` makes the machine code again
