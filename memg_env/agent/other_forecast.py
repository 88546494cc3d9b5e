"""What happens when a policy is played on another forecast than it was trained on."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

from memg_env.agent.task import Task
from memg_env.utils.errors import InputError


class _Scoring(NamedTuple):
    lines: list[str]
    may_cross: bool


_scoring: ContextVar[_Scoring | None] = ContextVar("scoring", default=None)


def trained_forecast(interface: Mapping[str, Any]) -> str:
    """An interface names no forecast if it is the default."""
    if "forecaster_class" in interface:
        return f"class {interface['forecaster_class']}"
    return str(interface.get("forecaster", "default"))


def forecast_record(interface: Mapping[str, Any]) -> dict[str, Any]:
    """The part of an interface that says which forecast the policy was trained on."""
    own = {key: interface[key] for key in interface.keys() & {"own_forecasts", "forecaster_class"}}
    return {"forecaster": interface.get("forecaster", "default"), **own}


def warn_of_other_forecast(interface: Mapping[str, Any], task: Task) -> None:
    """While a policy is scored on a forecast that nobody asked for, it is refused instead."""
    columns = task.interface["own_forecasts"]
    trained_columns = interface.get("own_forecasts", columns)  # earlier releases did not save it
    trained = _described(trained_forecast(interface), trained_columns)
    played = _described(task.forecaster, columns)
    if _without_seed(trained) == _without_seed(played) or not task.forecast_names:
        return
    line = f"the policy was trained on the forecast {trained}, but is played on {played}"
    if (scoring := _scoring.get()) is not None and not scoring.may_cross:
        raise InputError(f"{line}; {_remedy(trained_forecast(interface), task)}")
    warn(line)


def warn(line: str) -> None:
    """Warn whoever had the policy checked; or within `collecting_warnings`, add to its list."""
    if (scoring := _scoring.get()) is None:
        warnings.warn(line, stacklevel=4)
    elif line not in scoring.lines:
        scoring.lines.append(line)


@contextmanager
def collecting_warnings(may_cross: bool = True) -> Iterator[list[str]]:
    """Gather the warnings about policies for a result to show, even from deep in a user's class.

    Without `may_cross`, playing a policy on another forecast is an error.
    """
    lines: list[str] = []
    token = _scoring.set(_Scoring(lines, may_cross))
    try:
        yield lines
    finally:
        _scoring.reset(token)


def is_being_scored() -> bool:
    return _scoring.get() is not None


def _described(forecaster: str, own_columns: list[str]) -> str:
    if not own_columns or forecaster.startswith("class "):
        return forecaster
    return f"{forecaster} with the plant's own columns for {', '.join(own_columns)}"


def _remedy(trained: str, task: Task) -> str:
    anyway = f'give --forecaster "{task.forecaster}" to play it on that all the same'
    if trained.startswith("class ") or trained == task.forecaster:
        return f"it cannot be scored as trained here, so {anyway}"
    return f'give --forecaster "{trained}" to play it as trained, or {anyway}'


def _without_seed(forecaster: str) -> str:
    """Another seed draws other errors of the same kind."""
    return re.sub(r",\s*seed=\d+", "", forecaster)
