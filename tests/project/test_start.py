"""The shortcuts that make a process start quickly change no result."""

import subprocess
import sys

import numpy as np
import pytest

import memg_env
from memg_env.data.table import FOLDER, SeriesTable, is_bundled, read_bundled
from memg_env.importer.table.read import read_sheet
from memg_env.model.bounds import Amounts

SERIES = [path for path in sorted(FOLDER.iterdir()) if is_bundled(path)]
SOLVING = """
import gc, sys
import memg_env
memg_env.MicrogridEnv("building").reset()
assert not {"highspy", "memg_env.importer.importer", "scipy.linalg"} & set(sys.modules)
from memg_baselines import Oracle
assert Oracle("building").solve(0, "test").status == "optimal"
assert not {"pyomo.environ", "scipy.stats"} & set(sys.modules)
assert gc.isenabled() and not gc.get_freeze_count()
"""


def test_a_step_and_a_solve_load_only_what_they_need():
    memg_env.MicrogridEnv("building").reset()  # compiling would load more
    subprocess.run([sys.executable, "-c", SOLVING], check=True)


def test_names_that_load_on_first_use_are_listed():
    assert set(memg_env.__all__) <= set(dir(memg_env))
    assert memg_env.Take.__name__ == "Take"
    assert not hasattr(memg_env, "Give")


@pytest.mark.parametrize("path", SERIES, ids=lambda p: p.stem)
def test_a_bundled_series_reads_as_any_table_would(path):
    sheet, stamps = read_bundled(path)
    quick, general = SeriesTable(sheet, stamps=stamps), SeriesTable(read_sheet(path))
    assert (quick.names, quick.notes) == (general.names, general.notes)
    assert (quick.has_zone, quick.locate(7)) == (general.has_zone, general.locate(7))
    assert quick.steady_clock.equals(general.steady_clock)
    assert quick.wall_clock.equals(general.wall_clock)
    for name in general.names[1:]:
        np.testing.assert_array_equal(quick.as_written(name), general.as_written(name))


def test_small_amounts_survive_beside_a_vast_one():
    amounts = Amounts({"vast": 1e30, **{f"kw{n}": float(n) for n in range(1, 201)}})
    assert amounts.total_without({"vast", "kw70", "kw200", "absent"}) == 200 * 201 / 2 - 270
    assert amounts.total_without(()) == 1e30
