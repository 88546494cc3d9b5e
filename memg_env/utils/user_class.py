"""A class that a user gives as an option, with what identifies it in results."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any


@dataclass(frozen=True)
class UserClass:
    """A class, or any other callable, that is built from the task."""

    build: Callable[..., Any]
    name: str
    digest: str = ""  # of its code, where a stored run must notice a change

    @classmethod
    def of(cls, build: Callable[..., Any]) -> UserClass:
        return build if isinstance(build, cls) else cls(build, _name_of(build))

    @property
    def label(self) -> str:
        """As results show it. No built-in choice is spelt so."""
        return f"class {self.name}"

    def __call__(self, task: object) -> Any:
        return self.build(task)

    def __str__(self) -> str:
        """What a plant's fingerprint holds of it."""
        return f"{self.label} {self.digest}".rstrip()


def _name_of(build: Callable[..., Any]) -> str:
    if not isinstance(build, partial):
        return getattr(build, "__name__", type(build).__name__)
    plain = [
        f"{name}={value!r}"
        for name, value in build.keywords.items()
        if isinstance(value, str | int | float)
    ]
    return _name_of(build.func) + (f"({', '.join(plain)})" if plain else "")
