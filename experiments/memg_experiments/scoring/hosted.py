"""Controllers that run in a process of their own, and may fail without ending the run."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

from memg_env import Task


class Fault(Exception):
    """The controller has failed, and idles for the rest of this episode."""


class HostedPlayer(Protocol):
    warning: str  # that its policy was trained on another forecast; or empty

    def act(self, observation: Any) -> Any: ...

    def close(self) -> None: ...


class Hosted(ABC):
    @property
    @abstractmethod
    def digest(self) -> str:
        """Of all its files."""

    @abstractmethod
    def host(self, task: Task) -> HostedPlayer: ...
