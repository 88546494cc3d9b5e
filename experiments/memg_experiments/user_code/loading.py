"""Importing users' code, and reporting what it raises and warns of."""

import importlib
import importlib.util
import sys
import threading
import traceback
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from memg_env import InputError
from memg_env.agent.policy_spec import OtherForecastWarning, PolicyWarning
from memg_env.utils.errors import suggest

_WARNINGS_LOCK = threading.RLock()  # `catch_warnings` changes the whole process


class UserCodeError(InputError):
    """A controller or a plugin has failed."""


def import_object(reference: str) -> Any:
    """`file.py:Name` or `module:Name`; a file alone stands for its `Controller`."""
    if reference.endswith(".py"):
        reference += ":Controller"
    source, _, attribute = reference.rpartition(":")
    module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
    if not hasattr(module, attribute):
        classes = [name for name, value in vars(module).items() if isinstance(value, type)]
        raise InputError(f"{source} defines no {attribute!r}; {suggest(attribute, classes)}")
    return getattr(module, attribute)


def import_by_name(path: Path) -> None:
    """Import a file under its own name, so that worker processes can import it too."""
    if not path.is_file():
        raise InputError("there is no such file")
    _search_also(path.resolve().parent)
    found = importlib.import_module(path.stem).__file__
    if found is None or Path(found).read_bytes() != path.read_bytes():
        raise InputError(f"another module is called {path.stem!r}; rename the file")


def _import_module(name: str) -> Any:
    _search_also(Path.cwd())
    return importlib.import_module(name)


def _import_file(path: Path) -> Any:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    _search_also(path.resolve().parent)  # for the modules beside it
    name = f"memg_controller_{zlib.crc32(bytes(path.resolve())):x}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Not from cached bytecode, which misses a change within the same second.
    exec(compile(path.read_bytes(), str(spec.origin), "exec", dont_inherit=True), vars(module))
    return module


def _search_also(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


@contextmanager
def attributed_to(culprit: str) -> Iterator[None]:
    """Report whatever the user's code raises as bad input, with the line that raised it."""
    try:
        yield
    except InputError as error:
        raise UserCodeError(f"{culprit}: {error}") from None
    except (Exception, SystemExit) as error:  # or a call of sys.exit() would look like success
        frames = traceback.extract_tb(error.__traceback__)
        installed = ("<frozen", sys.prefix, sys.base_prefix, str(Path(__file__).parents[1]))
        own = [frame for frame in frames if not frame.filename.startswith(installed)]
        place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
        raise UserCodeError(f"{culprit}: {type(error).__name__}: {error}{place}") from error


@contextmanager
def collecting_warnings(may_cross: bool = True) -> Iterator[list[str]]:
    """Gather the warnings about policies, also about one that a user's class loads. Others pass.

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

    with _WARNINGS_LOCK, warnings.catch_warnings():
        warnings.simplefilter("always", PolicyWarning)
        show, warnings.showwarning = warnings.showwarning, collect
        yield lines
