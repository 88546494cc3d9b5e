"""The warning that a policy is played on another forecast than it was trained on."""

import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from memg_env.task import Task

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


def trained_forecast(interface: Mapping[str, Any]) -> str:
    """An interface names no forecast if it is the default."""
    return str(interface.get("forecaster", "default"))


def warn_of_other_forecast(interface: Mapping[str, Any], task: Task) -> None:
    trained = trained_forecast(interface)
    if _without_seed(trained) == _without_seed(task.forecaster) or not task.forecast_names:
        return
    warn(f"the policy was trained on the forecast {trained}, but is played on {task.forecaster}")


def warn(line: str) -> None:
    """To the caller of whatever checks a policy, or to a result that collects such lines."""
    if (lines := _collected.get()) is None:
        warnings.warn(line, stacklevel=4)
    elif line not in lines:
        lines.append(line)


@contextmanager
def collecting_warnings() -> Iterator[list[str]]:
    """Within it they go to the list, for a result to show, even from deep in a user's class."""
    lines: list[str] = []
    token = _collected.set(lines)
    try:
        yield lines
    finally:
        _collected.reset(token)


def _without_seed(forecaster: str) -> str:
    """Another seed draws other errors of the same kind."""
    return re.sub(r",\s*seed=\d+", "", forecaster)
