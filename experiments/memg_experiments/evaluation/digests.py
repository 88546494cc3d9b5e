"""Digests of all that a result depends on, so that a stored one is reused only where it holds."""

import hashlib
import inspect
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib

from memg_env import Plant
from memg_experiments.user_code.dependencies import code_defining, is_installed


def digest_of(*facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()


@cache
def release_digest() -> str:
    """Of the env, the baselines and the solver. A clone's code changes under one version."""
    digest = hashlib.sha256(f"{version('memg-env')} {version('highspy')}".encode())
    for spec in filter(None, map(find_spec, ["memg_env", "memg_baselines"])):
        for path in sorted(Path(str(spec.origin)).parent.rglob("*.py"), key=Path.as_posix):
            digest.update(path.read_bytes().replace(b"\r", b""))  # the same on Windows
    return digest.hexdigest()


def task_digest(plant: Plant, control: str | Sequence[str] | None = None) -> str:
    """Of the plant's fields and series, and of the equations that its devices' code gives."""
    return digest_of(plant.fingerprint, plant.task(control).network.fingerprint)


def object_digest(thing: Any) -> str:
    """Of a class, function or object: its files, its code as it was loaded, and its state.

    If the state cannot be read, the digest matches no other.
    """
    code, source = code_defining(thing), ""
    with suppress(OSError, TypeError):  # code typed into a notebook has no file
        source = inspect.getsource(inspect.getmodule(thing) or thing)
    try:
        return digest_of(source, code and sorted(code.files.items()), list(_parts(thing, {})))
    except Exception:
        return uuid.uuid4().hex


def _parts(thing: Any, seen: dict[int, Any]) -> Iterator[object]:
    """As pickling would, but the user's own classes and functions count by their content."""
    if thing is None or isinstance(thing, str | bytes | int | float):
        yield thing
    elif id(thing) not in seen:
        seen[id(thing)] = thing
        if (members := _members(thing)) is None:
            yield thing.__name__ if isinstance(thing, ModuleType) else joblib.hash(thing)
        else:
            yield type(thing).__name__, len(members)
            for member in members:
                yield from _parts(member, seen)


def _members(thing: Any) -> list[Any] | None:
    match thing:
        case list() | tuple():
            return list(thing)
        case dict():
            return list(thing.items())
        case partial():
            return [thing.func, thing.args, thing.keywords]
        case MethodType():
            return [thing.__func__, thing.__self__]
        case staticmethod() | classmethod():
            return [thing.__func__]
        case property():
            return [thing.fget]
        case CodeType():
            return [thing.co_code, thing.co_consts, thing.co_names]
        case FunctionType() if _is_users(thing):
            return [thing.__code__, thing.__defaults__, thing.__kwdefaults__, _variables(thing)]
        case type() if _is_users(thing):
            own = [
                each
                for name, each in vars(thing).items()
                if callable(each) or not name.startswith(("__", "_abc_"))
            ]
            return [thing.__bases__, own]
        case _ if _is_users(type(thing)) and hasattr(thing, "__dict__"):
            return [type(thing), vars(thing)]
    return None


def _variables(function: FunctionType) -> dict[str, Any]:
    """Those that it reads from outside itself. A list that it appends to is a log, not an input."""
    found = inspect.getclosurevars(function)
    logs = "append" in function.__code__.co_names
    variables = sorted({**found.globals, **found.nonlocals}.items())
    return {name: each for name, each in variables if not (logs and isinstance(each, list))}


def _is_users(thing: type | FunctionType) -> bool:
    return thing.__module__ == "__main__" or not is_installed(thing.__module__ or "builtins")
