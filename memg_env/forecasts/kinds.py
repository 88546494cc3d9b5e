"""The registry of forecasts, the simplest of them, and reading a user's choice."""

import ast
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from memg_env.forecasts.base import Choice, Default, Forecast, Perfect, WallClock
from memg_env.forecasts.own import OwnForecast
from memg_env.forecasts.simulated import EXAMPLE, Simulated
from memg_env.forecasts.yesterday import Yesterday
from memg_env.utils.array_types import Floats
from memg_env.utils.errors import InputError, suggest
from memg_env.utils.user_class import UserClass

# A built-in forecast's name with its options, or a class that is built from the task.
ForecasterLike = str | Callable[..., Any]


class Persistence(Forecast):
    """Every later step has the present value."""

    name = "persistence"
    note = 'The forecast is "persistence": the present value.'

    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        return np.repeat(series[:, -1:], self.day_steps - 1, axis=1)


class Climatology(Forecast):
    """Every later step has the mean of its season and kind of day."""

    name = "none"
    note = 'The forecast is "none": the season\'s mean alone.'

    def predict(self, series: Floats, wall_clock: WallClock, step: int) -> Floats:
        mean, _ = self.default.climate_during(wall_clock)
        return mean[:, step + 1 :]


KINDS: dict[str, type[Forecast]] = {
    kind.name: kind for kind in (Default, Persistence, Climatology, Perfect, Yesterday, Simulated)
}


def canonical(forecaster: object) -> str | UserClass:
    """As a plant and an env's options hold it: equal choices are spelt alike."""
    return UserClass.of(forecaster) if callable(forecaster) else read_choice(forecaster).name


def read_choice(forecaster: object) -> Choice:
    """Text names only built-in forecasts, so that opening a stored file never runs code."""
    if callable(forecaster):
        own = UserClass.of(forecaster)
        return Choice(own.label, OwnForecast, {"build": own})
    if not isinstance(forecaster, str):
        raise InputError(
            f"should be text such as 'persistence' or {EXAMPLE!r}, or a class that is built from "
            f"the task, not {forecaster!r:.60}"
        )
    name, opening, rest = forecaster.partition("(")
    name = name.strip()
    if names_code(name):
        raise InputError(
            f"{name!r:.60} names code, which a plant, a competition and an env never run by name; "
            "give an env the class itself, or give the name to benchmark, train or foresight"
        )
    if name.startswith("class "):
        raise InputError(f"{name!r:.60} is how results name a user's class; give that class itself")
    if name not in KINDS:
        raise InputError(f"{name!r:.60} is unknown; {suggest(name, KINDS)}")
    return KINDS[name].choose(_read_options(opening + rest) if opening else {})


def names_code(text: str) -> bool:
    """Whether it is like "file.py:Name" or "module:Name", with or without options."""
    return ":" in text or ".py" in text


def _read_options(text: str) -> dict[str, object]:
    """Values are literals, and are never run as code."""
    try:
        with warnings.catch_warnings(action="ignore"):
            call = ast.parse(f"_{text.strip()}", mode="eval").body
        if isinstance(call, ast.Call) and isinstance(call.func, ast.Name) and not call.args:
            options = {each.arg: ast.literal_eval(each.value) for each in call.keywords if each.arg}
            if len(options) == len(call.keywords):
                return options
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        pass
    raise InputError(
        f"cannot read the options {text!r:.80}; give each once, as name=number, like {EXAMPLE!r}"
    )
