"""Writing every outlook that is not the kernel's default: other forecasts, and drawn outages."""

from collections.abc import Callable
from typing import Any

import numpy as np

from memg_env.agent.observation import compress
from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.forecasts.base import Default, Forecast
from memg_env.forecasts.compiled import TWINS, Twin, own_columns_twin
from memg_env.kernel.arrays import Observer, SplitArrays, State
from memg_env.scenarios.events import announced_draws
from memg_env.simulator.threads import bind
from memg_env.utils.array_types import Singles

Tables = tuple[SplitArrays, Observer, State]
# It is called with each step of an episode in turn, and with that step's observations.
Writer = Callable[[int, Singles], object]


class ForecastWriter:
    """A forecast runs as its compiled twin, or as `predict` if it has none."""

    def __init__(self, task: Task, episodes: Episodes, draws_outages: bool) -> None:
        self._task, self._episodes = task, episodes
        self._measured = task.state_columns(task.network.measured)
        self._announced = announced_draws(task.network) if draws_outages else []
        self._kind = task.training.kind if task.network.measured else Default
        self._uncompiled: Forecast | None = None
        if self._kind is not Default and self._kind not in TWINS:
            self._uncompiled = task.training.fit_forecast()  # a user's may keep state for its env
        self._twins: list[Twin] = []
        self.writers: list[Writer] = []  # none under the default forecast

    def bind(self, tables: Tables, threads: int) -> Observer:
        """Returns the kernel's observer, which leaves out a default forecast that nobody reads."""
        training, (_, observer, self._state) = self._task.training, tables
        envs = len(self._state.episode)
        self._twins, self.writers = [], []
        if self._uncompiled is not None:
            self.writers.append(self._write_predicted)
            observer = observer._replace(writes_default=False)
        elif self._kind is not Default:
            self._twins.append(TWINS[self._kind](training.forecast, observer, envs))
            observer = observer._replace(writes_default=self._twins[0].corrects_default)
        if training.issued:
            inputs = self._task.state_columns(tuple(training.issued))
            self._twins.append(own_columns_twin(inputs, training.issued, self._episodes.wall_clock))
        for twin in self._twins:
            arguments = [(twin.tables(), *tables) for _ in range(threads)]
            self.writers.append(bind(twin.kernel, arguments, envs, 0, np.empty((0, 0), np.float32)))
        if self._announced:
            self.writers.append(self._write_announced)
        return observer

    def forget(self) -> None:
        """Once the state's arrays have been replaced."""
        for twin in self._twins:
            if twin.forget is not None:
                twin.forget()

    def _write_predicted(self, step: int, observations: Singles) -> None:
        forecast, state = self._uncompiled, self._state
        assert forecast is not None
        known = state.inputs if forecast.reads_truth else state.inputs[:, : step + 1]
        wall_clock = self._episodes.wall_clock[state.episode]
        ahead = forecast.ahead(known[..., self._measured], wall_clock, step)
        scaled = compress(ahead / self._task.layout.input_scales[self._measured])
        for series, index in enumerate(self._measured.tolist()):
            first = self._outlook_start(index) + 1
            observations[:, first : first + scaled.shape[1]] = scaled[..., series]

    def _write_announced(self, step: int, observations: Singles) -> None:
        """The kernel shows the measured episode's outages, and not the drawn ones."""
        for index in self._announced:
            ahead = self._state.inputs[:, step : step + self._task.network.day_steps, index]
            first = self._outlook_start(index)
            observations[:, first : first + ahead.shape[1]] = ahead

    def _outlook_start(self, index: int) -> int:
        return self._task.layout.outlook_start + index * self._task.network.day_steps

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_twins": [], "writers": []}  # `bind` makes them again
