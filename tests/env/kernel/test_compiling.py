"""Compiling, and its cache."""

import errno

import numba
import pytest
from numba.core.caching import IndexDataCacheFile
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

from memg_env.kernel.jit import IS_COMPILED, HelperCompiler, entry, inline


@pytest.mark.skipif(not IS_COMPILED or HelperCompiler is Compiler, reason="the shortcut is off")
def test_a_helper_is_not_optimised_on_its_own():
    helper = inline(lambda kw: 2 * kw)
    helper.compile("float64(float64)")
    (compiled,) = helper.overloads.values()
    assert type(compiled.library).__bases__ == (JITCodeLibrary,)


def with_a_hole(whole):
    third = len(whole) // 3
    return whole[:third] + bytes(third) + whole[2 * third :]


def doubling():
    """As a new process would find it."""

    def double(kw):
        return 2 * kw

    return entry(double)


@pytest.mark.skipif(not IS_COMPILED, reason="nothing is cached")
@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda _: b"", lambda whole: whole[:-40], with_a_hole])
def test_a_damaged_cache_is_written_anew(suffix, damage, tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    doubling()(1.0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for hits in 0, 1:
        double = doubling()
        assert double(3.0) == 6
        assert len(double.stats.cache_hits) == hits


def test_a_full_disk_stops_nothing(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(IndexDataCacheFile, "_open_for_write", refuse)
    assert doubling()(3.0) == 6
