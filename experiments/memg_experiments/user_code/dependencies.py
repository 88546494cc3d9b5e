"""Which of the user's own files a piece of code needs, found by reading its imports."""

import ast
import site
import sys
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from importlib.machinery import PathFinder
from importlib.util import resolve_name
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
