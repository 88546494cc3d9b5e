"""How the kernel is compiled and cached."""

import hashlib
import pickle
import sys
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, overload

import llvmlite.binding as llvm
import numba
import numpy as np
from numba.core import event, serialize
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numpy.typing import DTypeLike, NDArray

from memg_env.utils.collector import no_collection

Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILED = not numba.config.DISABLE_JIT
CACHE_LINE_BYTES = 64
# The libraries below rest on numba's internals, so a newer numba compiles in its own, slow way.
NEWEST_TESTED_NUMBA = (0, 68)

# The kernel allocates nothing, so numba's reference counting (`_nrt`) would only cost time.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_TYPES: dict[object, Any] = {}
_SOURCES = sorted(Path(__file__).parent.glob("*.py"))


class _EntryLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Optimises once, as numba's round before that serves reference counting alone.

    The kernel's loops are short. Unrolled, they take longer both to compile and to run.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.enable_object_caching()

    def _optimize_final_module(self) -> None:
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        tuning.loop_unrolling = tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)


class _HelperLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Leaves all linking and optimising to the library of the outermost function.

    numba optimises each function, with all that it calls, and makes machine code of it. So a helper
    five calls deep would be compiled six times, though Python calls only the outermost function.
    """

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _verify_declare_only_symbols(self) -> None:
        pass

    def finalize(self) -> None:
        self._finalized = True
        self.own_module = super()._get_module_for_linking()  # a copy
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # so LLVM emits no code for it
        self._finalize_final_module()

    def _get_module_for_linking(self) -> Any:
        """With all that it calls. Callers come first, as the linker drops what is not yet used."""
        module = self.own_module.clone()
        for callee in reversed(self._callees({})):
            is_helper = isinstance(callee, _HelperLibrary)
            own = callee.own_module if is_helper else callee._get_module_for_linking()
            module.link_in(own, preserve=True)
        return module

    def _callees(self, found: dict[Any, None]) -> dict[Any, None]:
        """Adds each one after its own."""
        for callee in self._linking_libraries:
            if callee not in found:
                if isinstance(callee, _HelperLibrary):
                    callee._callees(found)
                found[callee] = None
        return found


class _ColdLibrary(_HelperLibrary):
    def _optimize_functions(self, module: Any) -> None:
        super()._optimize_functions(module)
        defined = next(each for each in module.functions if not each.is_declaration)
        for attribute in ("noinline", "cold", "optsize"):
            defined.add_function_attribute(attribute)


def _compiler(library: type) -> type:
    """One that compiles into such a library."""

    class IntoLibrary(Compiler):  # type: ignore[misc]
        def define_pipelines(self) -> object:
            self.state.library = library(self.state.targetctx.codegen(), "kernel")
            return super().define_pipelines()

    return IntoLibrary if numba.version_info.short <= NEWEST_TESTED_NUMBA else Compiler


def inline(function: Function) -> Function:
    """Compile a helper into its callers."""
    return _helper(function, _HelperLibrary, forceinline=True)


def noinline(function: Function) -> Function:
    """Compile a helper that is inlined if its caller is, or where LLVM sees a gain."""
    return _helper(function, _HelperLibrary)


def cold(function: Function) -> Function:
    """Compile a helper that few steps need: for size, and out of its callers' way."""
    return _helper(function, _ColdLibrary, forceinline=False)


def _helper(function: Function, library: type, **options: bool) -> Function:
    dispatcher: Any = numba.njit(
        no_cpython_wrapper=True, pipeline_class=_compiler(library), **options, **_OPTIONS
    )(function)
    if IS_COMPILED:  # numba would compile it once more for each constant that a caller passes
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda types, named: template(
            [numba.types.unliteral(each) for each in types], named
        )
    return dispatcher


@overload
def entry(function: Function, /) -> Function: ...
@overload
def entry(*, watch: Iterable[Path]) -> Callable[[Function], Function]: ...
def entry(function: Any = None, /, *, watch: Iterable[Path] = ()) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible.

    The cache follows the function's own file and the kernel's. `@entry(watch=paths)` adds further
    files, whose helpers or constants are compiled into it.
    """
    if function is None:
        return partial(entry, watch=tuple(watch))
    # numba names the cache after the function, and watches only that function's own file.
    function.__qualname__ += f"_{_digest(*_SOURCES, *sorted(watch))}"
    compiler = _compiler(_EntryLibrary)
    dispatcher: Any = numba.njit(nogil=True, pipeline_class=compiler, **_OPTIONS)(function)
    if IS_COMPILED:
        with suppress(RuntimeError):  # no writable cache folder
            dispatcher._cache = _Cache(function)
    return dispatcher


@cache
def _digest(*paths: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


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
    types = tuple(map(_type_of, arguments))
    with event.install_listener("numba:compile", _Notice()), no_collection():
        return dispatcher.compile(types)


def _type_of(value: Any) -> Any:
    """numba would take milliseconds for each plant's arrays."""
    if (kind := _kind(value)) not in _TYPES:
        _TYPES[kind] = numba.typeof(value)
    return _TYPES[kind]


def _kind(value: Any) -> object:
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return type(value)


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


def scratch(count: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """Zeros for one thread, on cache lines of their own, so that there is no false sharing."""
    size = count * np.dtype(dtype).itemsize
    room = np.zeros(size + 2 * CACHE_LINE_BYTES, np.uint8)
    start = -room.ctypes.data % CACHE_LINE_BYTES
    return room[start : start + size].view(dtype)


@inline
def copy_into(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Fill the beginning of `target`."""
    for index in range(len(source)):
        target[index] = source[index]
