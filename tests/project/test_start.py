"""The shortcuts that make a process start quickly change no result."""

import subprocess
import sys

import memg_env
from memg_env.model.bounds import Amounts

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


def test_small_amounts_survive_beside_a_vast_one():
    amounts = Amounts({"vast": 1e30, **{f"kw{n}": float(n) for n in range(1, 201)}})
    assert amounts.total_without({"vast", "kw70", "kw200", "absent"}) == 200 * 201 / 2 - 270
    assert amounts.total_without(()) == 1e30
