"""Compiling a helper only as part of its callers.

numba optimises each function, with all that it calls, and makes machine code of it. So a helper
five calls deep is compiled six times, though Python calls only the outermost function.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

# This rests on numba's internals, so a newer numba compiles in its own, slower way.
NEWEST_TESTED_NUMBA = (0, 68)


class _LinkOnlyLibrary(JITCodeLibrary):  # type: ignore[misc]
    """Leaves all optimising to the library of the outermost function."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()  # keeps a copy for the callers
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"  # so LLVM emits no code for it
        super()._finalize_final_module()


class _LinkOnlyCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> object:
        self.state.library = _LinkOnlyLibrary(self.state.targetctx.codegen(), "helper")
        return super().define_pipelines()


HelperCompiler = _LinkOnlyCompiler if numba.version_info.short <= NEWEST_TESTED_NUMBA else Compiler
