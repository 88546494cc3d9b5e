"""The tests' shared plants and checks, for the scripts that run them at a larger size."""

import sys
from importlib import import_module
from pathlib import Path

FOLDER = Path(__file__).parents[1] / "tests" / "support"


def import_support(name):
    """A module of tests/support. Those import each other by their bare names."""
    if str(FOLDER) not in sys.path:
        sys.path.append(str(FOLDER))
    return import_module(name)
