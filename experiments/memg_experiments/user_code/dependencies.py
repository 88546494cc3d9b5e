"""Which of the user's own files a piece of code needs, found by reading its imports."""

import ast
import hashlib
import os
import site
import sys
import sysconfig
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from importlib.machinery import PathFinder
from importlib.util import find_spec, resolve_name, source_from_cache
from pathlib import Path
from typing import Any

from memg_env import InputError

OUR_PACKAGES = ("memg_env", "memg_baselines", "memg_experiments")


@dataclass(frozen=True)
class LocalCode:
    """A file, and the modules in `folder` that it imports, directly or through each other."""

    folder: Path
    main_file: str
    files: Mapping[str, bytes]  # by their paths within the folder
    modules: Mapping[str, str]  # the file of each; the main file is one only if it is imported


def code_in_file(path: Path) -> LocalCode:
    path = path.resolve()
    return _gather(path.parent, path.name, [])


def code_in_module(name: str, *folders: Path) -> LocalCode | None:
    """None unless it is the user's own: by default, on Python's path or in the working folder."""
    if not is_installed(name):
        for folder in folders or [Path(entry).resolve() for entry in (*sys.path, "")]:
            if file := _file_of(folder, name):
                return _gather(folder, file, [name])
    return None


def code_defining(thing: Any) -> LocalCode | None:
    """None unless the user's own file defines this class, function or object."""
    name = getattr(thing, "__module__", None) or ""
    file = getattr(sys.modules.get(name), "__file__", None) or ""
    if not file.endswith(".py") or not Path(file).is_file():
        return None
    if name == "__main__":
        return code_in_file(Path(file))
    folder = folder_of(name, file)
    if folder is None or is_installed(name):
        return None
    return _gather(folder, Path(file).relative_to(folder).as_posix(), [name])


def _module_name(file: str) -> str:
    return file.removesuffix(".py").removesuffix("/__init__").replace("/", ".")


def packages_of(name: str) -> list[str]:
    return [name.rsplit(".", depth)[0] for depth in range(name.count("."), 0, -1)]


def folder_of(name: str, file: str) -> Path | None:
    """The folder from which `import name` reaches this file."""
    path = Path(file)
    folders = (f for f in path.parents if _module_name(path.relative_to(f).as_posix()) == name)
    return next(folders, None)


def package_folders() -> list[str]:
    """Where packages are installed. One environment may be layered over another."""
    layered = [entry for entry in sys.path if entry.endswith("site-packages")]
    return [*site.getsitepackages(), site.getusersitepackages(), *layered]


def is_installed(name: str) -> bool:
    """An installed module goes before one of the same name beside the user's file."""
    package = name.partition(".")[0]
    if package in (*OUR_PACKAGES, "__main__") or package in sys.stdlib_module_names:
        return True
    spec = PathFinder.find_spec(package, package_folders())
    return spec is not None and spec.origin is not None


def _gather(folder: Path, main_file: str, names: list[str]) -> LocalCode:
    files: dict[str, bytes] = {}
    waiting = [main_file, *(file for name in names for file in _files_run_by(folder, name))]
    for file in waiting:
        if file not in files:
            try:
                files[file] = (folder / file).read_bytes()
            except OSError as error:
                raise InputError(f"{folder / file}: cannot be read ({error.strerror})") from None
            for name in set(_imported_names(file, files[file])):
                waiting += _files_run_by(folder, name)
    return LocalCode(folder, main_file, files, {_module_name(file): file for file in waiting[1:]})


def _files_run_by(folder: Path, name: str) -> list[str]:
    """Those of the module and of its packages; `package.*` stands for each module in it."""
    *packages, last = name.split(".")
    if not all(part.isidentifier() for part in packages) or is_installed(name):
        return []
    names = packages_of(name)
    if last == "*" and packages:
        names += [f"{names[-1]}.{path.stem}" for path in folder.joinpath(*packages).glob("*.py")]
    elif last.isidentifier():
        names.append(name)
    return [file for each in names if (file := _file_of(folder, each))]


def _file_of(folder: Path, name: str) -> str | None:
    stem = name.replace(".", "/")
    for file in (f"{stem}/__init__.py", f"{stem}.py"):
        try:
            if name and (folder / file).is_file():
                return file
        except OSError:  # too long for a file's name, or in a folder that is closed to us
            pass
    return None


def _imported_names(file: str, source: bytes) -> Iterator[str]:
    """All that may be a module, also where it is imported only inside a function."""
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
    except (SyntaxError, ValueError):  # importing it will tell the user
        return
    package = file.rpartition("/")[0].replace("/", ".")
    imports_by_text = b"import_module" in source or b"__import__" in source
    for node in ast.walk(tree):
        match node:
            case ast.Import(names=aliases):
                names = [alias.name for alias in aliases]
            case ast.ImportFrom(module=module, names=aliases, level=level):
                start = "." * level + (f"{module}." if module else "")
                names = [start + alias.name for alias in aliases]
            case ast.Constant(value=str(text)) if imports_by_text and text:
                names = [f"{text}*" if text.endswith(".") else text]  # as in f"rules.{name}"
            case _:
                continue
        for name in names:
            try:
                yield resolve_name(name, package)
            except ImportError:  # relative to no package
                continue


# The files that a user's controller depends on besides its code, such as its weights.
#
# Those that it opens through Python are seen by an audit hook (PEP 578). Those that a compiled
# library opens for it are found by their names in its source.


# What is known of a file: "read DIGEST", "named DIGEST", or that it is the controller's own output.
FileStates = Mapping[str, str]
READ, NAMED, WRITTEN = "read", "named", "written"
CACHES = (".pyc", ".nbi", ".nbc", "unfinished.sqlite")  # of Python, of numba, and the run's own

_recording: ContextVar["DataFiles | None"] = ContextVar("recording", default=None)


class DataFiles:
    """One controller's files, by their paths as it gives them, each as it was when first met."""

    def __init__(self, named: Iterable[Path] = ()) -> None:
        self.states = {str(path): f"{NAMED} {_digest(path)}" for path in named}
        self._opened: dict[str, bool] = {}  # whether for writing
        self._news = dict(self.states)

    @contextmanager
    def recording(self) -> Iterator[None]:
        _install_hook()
        token = _recording.set(self)
        try:
            yield
        finally:
            _recording.reset(token)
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


def merged(earlier: FileStates, later: FileStates) -> dict[str, str]:
    """A file stays as it was first read, unless the controller turns out to write it."""
    return dict(earlier) | {
        path: state
        for path, state in later.items()
        if state == WRITTEN or earlier.get(path, NAMED).startswith(NAMED)
    }


def changed_files(states: FileStates) -> list[str]:
    """Those that differ here and now. One that is only named may be gone, as a flag would be."""
    return [
        path
        for path, state in states.items()
        if state not in (WRITTEN, f"{READ} {(now := _digest(path))}", f"{NAMED} {now}")
        and (now or state.startswith(READ))
    ]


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
        if event == "open" and (files := _recording.get()) and not isinstance(arguments[0], int):
            path, is_written = os.fsdecode(arguments[0]), arguments[2] & (os.O_WRONLY | os.O_RDWR)
            files._opened[path] = files._opened.get(path, False) or bool(is_written)

    sys.addaudithook(hook)
