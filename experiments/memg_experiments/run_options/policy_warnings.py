"""Gathering the warnings about policies, for a result to show."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from memg_env import InputError
from memg_env.agent.policy_spec import OtherForecastWarning, PolicyWarning

_lock = threading.RLock()  # `catch_warnings` changes the whole process


@contextmanager
def collecting_warnings(may_cross: bool = True) -> Iterator[list[str]]:
    """It also gets those of a policy that a user's own class loads. Other warnings pass.

    Without `may_cross`, playing a policy on another forecast is an error.
    """
    lines: list[str] = []

    def collect(*arguments: Any, **options: Any) -> None:
        warning = arguments[0]
        if isinstance(warning, OtherForecastWarning) and not may_cross:
            raise InputError(f"{warning}; {warning.remedy}")
        if not isinstance(warning, PolicyWarning):
            show(*arguments, **options)
        elif str(warning) not in lines:
            lines.append(str(warning))

    with _lock, warnings.catch_warnings():
        warnings.simplefilter("always", PolicyWarning)
        show, warnings.showwarning = warnings.showwarning, collect
        yield lines
