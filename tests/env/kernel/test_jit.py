"""Compiling, and its cache."""

import errno
import os
import subprocess
import sys

import numba
import pytest
from numba.core.caching import IndexDataCacheFile

from memg_env import MicrogridEnv
from memg_env.kernel.jit import IS_COMPILED, entry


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


def run_python(code, **variables):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | variables, capture_output=True, text=True, check=True
    ).stdout


def test_a_new_process_loads_the_cached_kernel_and_no_heavy_library():
    MicrogridEnv("building")
    code = """
import sys, memg_env
from memg_env.kernel.batch import step_batch
memg_env.MicrogridEnv("building")
print(len(step_batch.stats.cache_hits), {"pyomo", "torch", "matplotlib"} & set(sys.modules))
"""
    assert run_python(code) == "1 set()\n"


def test_it_says_that_it_compiles_only_when_it_does(tmp_path):
    (tmp_path / "tiny.py").write_text(
        """
import sys
from memg_env.kernel.jit import entry, inline, specialise

@inline
def twice(x): return 2 * x

@entry
def four_times(x): return twice(twice(x))

sys.stderr = sys.stdout
print(specialise(four_times, 0)(3), specialise(four_times, 0.0)(0.5))
"""
    )
    places = {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_DISABLE_JIT": "0"}
    code = f"import sys; sys.path.append({str(tmp_path)!r}); import tiny"
    notice, result = run_python(code, **places).splitlines()
    assert notice.startswith("Compiling")
    assert result == "12 2.0"
    assert run_python(code, **places) == "12 2.0\n"


def test_it_runs_where_numba_finds_no_cache_folder():
    code = """
from memg_env.kernel.jit import entry
exec("def twice(x): return 2 * x")  # a function without a file has no place for its cache
print(entry(twice)(4))
"""
    assert run_python(code) == "8\n"


@pytest.mark.skipif(not IS_COMPILED, reason="nothing is cached")
def test_a_watched_file_decides_which_cache_is_read(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    hits = []
    for place, text in enumerate(["one", "one", "other"]):
        watched = tmp_path / f"constants{place}.py"
        watched.write_text(text)
        double = entry(watch=[watched])(lambda kw: 2 * kw)
        assert double(3.0) == 6
        hits.append(len(double.stats.cache_hits))
    assert hits == [0, 1, 0]
