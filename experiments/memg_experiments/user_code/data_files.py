"""The files that a user's controller depends on besides its code, such as its weights.

Those that it opens through Python are seen by an audit hook (PEP 578). Those that a compiled
library opens for it are found by their names in its source.
"""

import ast
import hashlib
import os
import sys
import sysconfig
import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import find_spec, source_from_cache
from pathlib import Path
from typing import Any

from memg_experiments.user_code.dependencies import OUR_PACKAGES, LocalCode, package_folders

# What is known of a file: "read DIGEST", "named DIGEST", or that it is the controller's own output.
FileStates = Mapping[str, str]
READ, NAMED, WRITTEN = "read", "named", "written"
CACHES = (".pyc", ".nbi", ".nbc", "unfinished.sqlite")  # of Python, of numba, and the run's own


class _Recording(threading.local):
    """Where the audit hook notes the files that this thread opens, and whether for writing."""

    opened: dict[str, bool] | None = None


_recording = _Recording()


class DataFiles:
    """One controller's files, by their paths as it gives them, each as it was when first met."""

    def __init__(self, named: Iterable[Path] = ()) -> None:
        self.states = {str(path): f"{NAMED} {_digest(path)}" for path in named}
        self._opened: dict[str, bool] = {}  # whether for writing
        self._news = dict(self.states)

    @contextmanager
    def recording(self) -> Iterator[None]:
        _install_hook()
        outer, _recording.opened = _recording.opened, self._opened
        try:
            yield
        finally:
            _recording.opened = outer
            self._note_opened()

    def news(self) -> FileStates:
        """The states that have been found since the last call."""
        news, self._news = self._news, {}
        return news

    def _note_opened(self) -> None:
        while self._opened:
            path, is_written = self._opened.popitem()
            if path.endswith(".pyc"):
                with suppress(ValueError):
                    path, is_written = source_from_cache(path), False
            known = self.states.get(path, NAMED)
            if _is_data(path) and (known.startswith(NAMED) or is_written):
                state = WRITTEN if is_written else f"{READ} {_digest(path)}"
                self.states[path] = self._news[path] = state
                if is_written and known != WRITTEN:
                    self._note_written_under_other_names(Path(path).resolve())

    def _note_written_under_other_names(self, written: Path) -> None:
        """A log may be named from the working folder, and opened by its whole path."""
        for path in self.states:
            if Path(path).resolve() == written:
                self.states[path] = self._news[path] = WRITTEN


def merged(earlier: FileStates, later: FileStates) -> dict[str, str]:
    """A file stays as it was first read, unless the controller turns out to write it."""
    return dict(earlier) | {
        path: state
        for path, state in later.items()
        if state == WRITTEN or earlier.get(path, NAMED).startswith(NAMED)
    }


def changed_files(states: FileStates) -> list[str]:
    """Those that differ here and now. One that is only named may be gone, as a flag would be."""
    return [path for path, state in states.items() if state != WRITTEN and _differs(path, state)]


def _differs(path: str, state: str) -> bool:
    how, _, earlier = state.partition(" ")
    present = _digest(path)
    return present != earlier and (bool(present) or how == READ)


def named_files(code: LocalCode | None, options: str) -> list[Path]:
    """The files that a text in the code or the options names, beside the code or from here."""
    sources = [options or "()", *(code.files.values() if code else ())]
    texts = sorted({text for source in sources for text in _texts_in(source)})
    # Unlike pathlib, os.path does not raise for a text that is too long to be a name.
    folders = [Path(), *([code.folder] if code else [])]
    folders += [
        folder / text
        for folder in folders
        for text in texts
        if os.path.isdir(folder / text)  # noqa: PTH112
    ]
    paths = {folder / text for folder in folders for text in texts}
    return sorted(
        path
        for path in paths
        if os.path.isfile(path) and path.suffix != ".py" and _is_data(str(path))  # noqa: PTH113
    )


def _texts_in(source: str | bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError), warnings.catch_warnings(action="ignore"):
        tree = ast.parse(f"_{source}" if isinstance(source, str) else source)
        constants = (node.value for node in ast.walk(tree) if isinstance(node, ast.Constant))
        yield from [text for text in constants if isinstance(text, str) and text.strip("./\\")]


def _digest(path: str | Path) -> str:
    """Empty where there is nothing to read."""
    with suppress(OSError):
        if Path(path).is_file() and Path(path).stat().st_size:
            with Path(path).open("rb") as stream:
                return hashlib.file_digest(stream, "sha256").hexdigest()
    return ""


def _is_data(path: str) -> bool:
    is_cache = any(part in Path(path).name for part in CACHES)
    return not is_cache and not str(Path(path).absolute()).startswith(_system_folders())


@cache
def _system_folders() -> tuple[str, ...]:
    ours = [Path(str(spec.origin)).parent for spec in map(find_spec, OUR_PACKAGES) if spec]
    python = [sysconfig.get_path("stdlib"), *package_folders()]
    system = ["/dev", "/etc", "/proc", "/sys", "/usr/share"]
    return tuple(f"{folder}{os.sep}" for folder in (*ours, *python, *system))


@cache
def _install_hook() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or _recording.opened is None or isinstance(arguments[0], int):
            return
        path, is_written = os.fsdecode(arguments[0]), arguments[2] & (os.O_WRONLY | os.O_RDWR)
        _recording.opened[path] = _recording.opened.get(path, False) or bool(is_written)

    sys.addaudithook(hook)
