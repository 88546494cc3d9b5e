"""A process loads only what it needs."""

import subprocess
import sys

import memg_env

SOLVING = """
import gc, sys
import memg_env
memg_env.MicrogridEnv("building").reset()
assert not {"highspy", "memg_env.importer.importer", "scipy.linalg"} & set(sys.modules)
from memg_baselines import Oracle
assert Oracle("building").solve(0, "test").status == "optimal"
assert not {"pyomo.environ", "scipy.stats", "torch"} & set(sys.modules)
assert gc.isenabled() and not gc.get_freeze_count()
"""


def test_a_step_and_a_solve_load_only_what_they_need():
    memg_env.MicrogridEnv("building").reset()  # compiling would load more
    subprocess.run([sys.executable, "-c", SOLVING], check=True)


def test_names_that_load_on_first_use_are_listed():
    assert set(memg_env.__all__) <= set(dir(memg_env))
    assert memg_env.Take.__name__ == "Take"
    assert not hasattr(memg_env, "Give")
