"""How the kernel is compiled and cached."""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event, serialize
from numba.core.caching import CompileResultCacheImpl, FunctionCache

from memg_env.kernel.helper_compiler import HelperCompiler
from memg_env.utils.collector import no_collection

Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILED = not numba.config.DISABLE_JIT

# The kernel allocates nothing, so numba's reference counting (`_nrt`) would only cost time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS = {**_OPTIONS, "no_cpython_wrapper": True, "pipeline_class": HelperCompiler}
_PACKAGE = Path(__file__).parents[1]
_SOURCES = [
    *sorted((_PACKAGE / "kernel").glob("*.py")),
    # The kernel freezes constants from these.
    _PACKAGE / "agent" / "observation.py",
    *(_PACKAGE / "series" / name for name in ("forecast.py", "sampler.py", "simulated.py")),
]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:12]


def inline(function: Function) -> Function:
    """Compile a helper into its callers."""
    return numba.njit(forceinline=True, **_HELPER_OPTIONS)(function)


def seldom(function: Function) -> Function:
    """Compile a helper that few steps need, and keep it out of its callers' way."""
    return numba.njit(**_HELPER_OPTIONS)(function)


def entry(function: Function) -> Function:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # numba names the cache after the function, and watches only that function's own file.
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher: Any = numba.njit(nogil=True, **_OPTIONS)(function)
    if IS_COMPILED:
        with suppress(RuntimeError):  # no writable cache folder
            dispatcher._cache = _Cache(function)
    return dispatcher


class _Checksummed(CompileResultCacheImpl):  # type: ignore[misc]
    """Damaged machine code would crash the process, so it is stored under zlib's checksum."""

    def reduce(self, compiled: Any) -> bytes:
        return zlib.compress(serialize.dumps(super().reduce(compiled)), level=0)

    def rebuild(self, target_context: Any, payload: bytes) -> Any:
        return super().rebuild(target_context, pickle.loads(zlib.decompress(payload)))


class _Cache(FunctionCache):  # type: ignore[misc]
    """A full disk or a damaged file costs a compile, and stops nothing."""

    _impl_class = _Checksummed

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        # numba would first load all that it could compile, which takes half a second. Code without
        # reference counting needs none of that.
        try:
            return self._load_overload(signature, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with suppress(Exception):  # it also reads the index, which may be damaged and read-only
            super().save_overload(signature, data)


def specialise(function: Function, *arguments: Any) -> Function:
    """The machine code for arguments of these types, without numba's type check on each call."""
    if not IS_COMPILED:
        return function
    dispatcher: Any = function
    types = tuple(numba.typeof(argument) for argument in arguments)
    with event.install_listener("numba:compile", _Notice()), no_collection():
        return dispatcher.compile(types)


class _Notice(event.Listener):  # type: ignore[misc]
    """numba calls it only if the code is not in the cache."""

    def on_start(self, event: object) -> None:
        _explain_the_wait()

    def on_end(self, event: object) -> None:
        pass


@cache
def _explain_the_wait() -> None:
    if sys.stderr is not None:
        print("Compiling memg-env's kernel, once: this takes about 20 seconds.", file=sys.stderr)
