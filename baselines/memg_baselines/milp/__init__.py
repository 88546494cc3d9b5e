"""The Pyomo model of a plant, and the means to solve it."""

import sys
from importlib import import_module


def _import_pyomo_without_scipy() -> None:
    """Pyomo loads all of `scipy.stats` if it sees SciPy, which numba imports for its version.

    That takes a second. If it does not see SciPy, it loads it when it first needs it.
    """
    if "pyomo" in sys.modules or (scipy := sys.modules.pop("scipy", None)) is None:
        return
    try:
        import_module("pyomo.common.dependencies")
    finally:
        sys.modules["scipy"] = scipy


_import_pyomo_without_scipy()
