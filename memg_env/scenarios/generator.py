"""The interface of what varies training episodes, and a user's own generator behind it."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from memg_env.agent.task import Task
from memg_env.data.episodes import Episodes
from memg_env.plant import Plant
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError
from memg_env.utils.splitmix import Bits
from memg_env.utils.user_class import UserClass


class EpisodeGenerator(Protocol):
    names: tuple[str, ...]  # the inputs that it changes, on which viable bounds may depend

    def vary(self, inputs: Floats, wall_clock: NDArray[np.datetime64], keys: Bits) -> None:
        """Change `inputs` in place; they are [episode, step, column of `State.inputs`].

        All randomness comes from each episode's key, so that the batch's size changes no draw.
        """
        ...


class DayGenerator(Protocol):
    """Training days of your own. Pass its class as `generator=`, to an env or to `train`.

    It is built from the task, whose `training_series` it may be fitted on.
    """

    def sample(self, series: Floats, start: np.datetime64, rng: np.random.Generator) -> Floats:
        """Make the measured series of one new episode. Returns an array shaped like `series`.

        ## Arguments
        - `series`: an array of [step, series] in physical units: the training episode that was
          drawn, whose date and published series stay. Its series are `task.forecast_names`.
        - `start`: the time on the wall clock at which the episode begins.
        - `rng`: the source of all randomness, so that the env's seed fixes the episode.
        """
        ...


class OwnGenerator:
    """Runs a `DayGenerator`, and checks what it returns."""

    def __init__(self, plant: Plant, task: Task, build: UserClass) -> None:
        self._plant, self._label = plant, build.label
        self._inputs = tuple(task.network.inputs)
        self.names = task.forecast_names
        self._columns = task.state_columns(self.names)
        self._floor = task.training.seasonal.floor
        own = tuple(task.training.issued)
        # For each of the plant's own forecast columns: its place, and the series that it forecasts.
        self._forecasts = list(
            zip(task.state_columns((), own), map(self.names.index, own), strict=True)
        )
        self._generator: DayGenerator = build(task)
        if not hasattr(self._generator, "sample"):
            raise self._error("it needs a method `sample(series, start, rng)`")

    def vary(self, inputs: Floats, wall_clock: NDArray[np.datetime64], keys: Bits) -> None:
        drawn = inputs[..., self._columns]
        new = np.empty_like(drawn)
        for episode, key in enumerate(keys):
            start, rng = wall_clock[episode, 0], np.random.default_rng(key)
            given = self._generator.sample(drawn[episode].copy(), start, rng)
            new[episode] = self._checked(given, drawn.shape[1:])
        inputs[..., self._columns] = new
        for column, series in self._forecasts:  # each keeps its error
            moved = inputs[..., column] + new[..., series] - drawn[..., series]
            inputs[..., column] = np.maximum(moved, self._floor[series])
        episodes = Episodes("train", self._inputs, inputs[..., : len(self._inputs)], wall_clock)
        try:
            self._plant.episodes(episodes)  # which checks them against the implied bounds
        except InputError as error:
            raise self._error(str(error)) from None

    def _checked(self, given: object, shape: tuple[int, ...]) -> Floats:
        try:
            series = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise self._error(f"the episode is no array of numbers: {given!r:.60}") from None
        if series.shape != shape:
            raise self._error(
                f"the episode has shape {series.shape}, but needs shape {shape}: "
                f"[step, series], with the series {', '.join(self.names)}"
            )
        for name, values, floor in zip(self.names, series.T, self._floor, strict=True):
            if not np.isfinite(values).all():
                raise self._error(f"{name} holds NaN or infinity")
            if values.min() < floor:
                raise self._error(
                    f"{name} falls to {values.min():.4g}, but is never negative on the training "
                    "days; clip it at 0"
                )
        return series

    def _error(self, reason: str) -> InputError:
        return InputError(f"generator: {self._label}: {reason}")
