"""The shortcut that halves the time to compile."""

import pytest
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from memg_env.kernel.helper_compiler import HelperCompiler
from memg_env.kernel.jit import IS_COMPILED, inline


@pytest.mark.skipif(not IS_COMPILED or HelperCompiler is Compiler, reason="the shortcut is off")
def test_a_helper_is_not_optimised_on_its_own():
    helper = inline(lambda kw: 2 * kw)
    helper.compile("float64(float64)")
    (compiled,) = helper.overloads.values()
    assert type(compiled.library).__bases__ == (JITCodeLibrary,)
