"""A user's own forecaster, as one more kind of forecast."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from memg_env.forecasts.base import Forecast, Training, WallClock
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError
from memg_env.utils.user_class import UserClass


class Forecaster(Protocol):
    """A forecast of your own. Pass its class wherever `forecaster=` takes a name.

    It is built from the task, whose `training_series` it may be fitted on. After that it is handed
    the past and nothing else. Controllers also run it on training days, at any step, to learn its
    errors; so a forecast should depend on the arguments alone.
    """

    def predict(self, past: Floats, start: NDArray[np.datetime64]) -> Floats:
        """Forecast the steps after the present one, to 24 hours from its start.

        Returns an array of [env, steps in a day − 1, series], in the units of `past`.

        ## Arguments
        - `past`: an array of [env, step, series] in physical units, from the episode's start up to
          and including the present. Its series are those of `task.forecast_names`.
        - `start`: an array of [env], with the time on the wall clock at which each episode began.
        """
        ...


class OwnForecast(Forecast):
    """Runs a `Forecaster`, and checks what it returns."""

    note = "The forecast is the user's own {name}."
    reads_yesterday = knows_the_day = True

    def __init__(self, training: Training, build: UserClass) -> None:
        super().__init__(training)
        assert training.task_of is not None
        self._label = build.label
        self._names = training.measured
        self._forecaster: Forecaster = build(training.task_of(training))
        if not hasattr(self._forecaster, "predict"):
            raise InputError(f"forecaster: {self._label} needs a method `predict(past, start)`")

    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        # Copies: it may write to them, and a view would lead to the future.
        given = self._forecaster.predict(series.copy(), wall_clock[:, 0].copy())
        try:
            forecast = np.asarray(given, dtype=float)
        except (TypeError, ValueError):
            raise self._error(f"the forecast is no array of numbers: {given!r:.60}") from None
        shape = (len(series), self.day_steps - 1, len(self._names))
        if forecast.shape != shape:
            raise self._error(
                f"the forecast has shape {forecast.shape}, but needs shape {shape}: "
                f"[env, lead, series], with the series {', '.join(self._names)}"
            )
        if not np.isfinite(forecast).all():
            name = self._names[np.argwhere(~np.isfinite(forecast))[0, 2]]
            raise self._error(f"the forecast at step {step} holds NaN or infinity, for {name}")
        return forecast

    def _error(self, reason: str) -> InputError:
        return InputError(f"forecaster: {self._label}: {reason}")
