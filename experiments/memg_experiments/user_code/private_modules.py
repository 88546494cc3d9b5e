"""Keeping each controller's own modules apart from all others of the same name."""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType

import psutil

from memg_env import Device
from memg_experiments.user_code.dependencies import (
    LocalCode,
    folder_of,
    is_installed,
    packages_of,
)

SESSION_STARTED = psutil.Process().create_time()  # a fork keeps it, with the session's modules

_MODULES_LOCK = threading.RLock()  # all threads share `sys.modules`


class PrivateModules:
    """While `in_use`, importing one of the code's modules gives it as `code` holds it.

    At other times Python knows nothing of them. So another controller may have modules of the same
    names, and a later run reads the files anew.
    """

    def __init__(self, code: LocalCode) -> None:
        self._code, self._files = code, code.modules
        self._names = {each for name in self._files for each in (*packages_of(name), name)}
        with _MODULES_LOCK:
            self._modules = self._shared_with_session()
            if _FINDER not in sys.meta_path:
                sys.meta_path.insert(0, _FINDER)

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with _MODULES_LOCK if self._names else nullcontext(), _on_path(str(self._code.folder)):
            hidden = {name: sys.modules.pop(name) for name in self._names if name in sys.modules}
            sys.modules.update(self._modules)
            known = len(sys.modules)
            _FINDER.in_use.append(self)
            try:
                yield
            finally:
                _FINDER.in_use.remove(self)
                if len(sys.modules) > known:  # it may import what no line names, as pickle does
                    self._names.update(filter(self._is_own, list(sys.modules)[known:]))
                self._modules = {n: sys.modules.pop(n) for n in self._names if n in sys.modules}
                sys.modules.update(hidden)

    def spec_of(self, name: str) -> ModuleSpec | None:
        if file := self._files.get(name):
            location = str(self._code.folder / file)
            loader = _Loader(name, location, self._code.files[file])
            return spec_from_file_location(name, location, loader=loader)
        if any(name in packages_of(module) for module in self._files):  # it has no __init__.py
            spec = ModuleSpec(name, None, is_package=True)
            spec.submodule_search_locations = [str(self._code.folder.joinpath(*name.split(".")))]
            return spec
        return None

    def _is_own(self, name: str) -> bool:
        file = _file_of(sys.modules.get(name))
        return folder_of(name, file) == self._code.folder and not is_installed(name)

    def _shared_with_session(self) -> dict[str, ModuleType]:
        """What the user has imported from the same files, unless one may have changed since."""
        paths = {
            name: (self._code.folder / file).resolve()
            for name, file in self._files.items()
            if name.partition(".")[0] in sys.modules
        }
        loaded = [name for name in paths if name in sys.modules]
        same = [n for n in loaded if Path(_file_of(sys.modules[n])).resolve() == paths[n]]
        if same != loaded or any(p.stat().st_mtime > SESSION_STARTED for p in paths.values()):
            # The plant's devices must remain instances of the classes that the controller sees.
            same = [name for name in same if _defines_devices(sys.modules[name])]
        return {each: sys.modules[each] for name in same for each in (*packages_of(name), name)}


class _Finder:
    """Python asks it first for each module that is not yet imported."""

    def __init__(self) -> None:
        self.in_use: list[PrivateModules] = []

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        return next(filter(None, (each.spec_of(name) for each in self.in_use[::-1])), None)


_FINDER = _Finder()


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, source: bytes) -> None:
        super().__init__(name, path)
        self._source = source

    def get_code(self, name: str) -> CodeType:
        """Not from cached bytecode, which misses a change within the same second."""
        return self.source_to_code(self._source, self.path)


@contextmanager
def _on_path(folder: str) -> Iterator[None]:
    if is_new := folder not in sys.path:
        sys.path.append(folder)
    try:
        yield
    finally:
        if is_new:
            with suppress(ValueError):
                sys.path.remove(folder)


def _file_of(module: ModuleType | None) -> str:
    # Not `getattr`, which would make a lazy module load.
    return (vars(module).get("__file__") or "") if type(module) is ModuleType else ""


def _defines_devices(module: ModuleType) -> bool:
    classes = (value for value in vars(module).values() if isinstance(value, type))
    return any(each.__module__ == module.__name__ and Device in each.__mro__ for each in classes)
