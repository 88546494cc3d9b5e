"""Imports go one way, and the simulator and the oracle know no device."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

from folders import ROOT

PACKAGES = [
    ROOT / "memg_env",
    ROOT / "baselines/memg_baselines",
    ROOT / "experiments/memg_experiments",
]
NAMES = [package.name for package in PACKAGES]


def imports_by_part():
    """A part is a folder or a module directly within a package."""
    imports = defaultdict(set)
    for package in PACKAGES:
        for path in package.rglob("*.py"):
            own = (package.name, Path(path.relative_to(package).parts[0]).stem)
            for node in ast.walk(ast.parse(path.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.module.startswith("memg_"):
                    imports[own].add(tuple(node.module.split(".")[:2]))
            imports[own].discard(own)
    return imports


def test_no_package_imports_a_later_one():
    for (package, part), imported in imports_by_part().items():
        assert all(NAMES.index(name) <= NAMES.index(package) for name, *_ in imported), part


def test_no_parts_import_each_other():
    imports = imports_by_part()
    imports["memg_baselines", "oracle"].discard(("memg_baselines", "p_efficient"))  # on first use
    order = list(TopologicalSorter(imports).static_order())  # it raises on a cycle
    assert order.index(("memg_env", "kernel")) < order.index(("memg_env", "envs"))


def test_the_simulator_and_the_oracle_import_no_device():
    imports = imports_by_part()
    for part in ("kernel", "simulator", "model"):
        assert ("memg_env", "devices") not in imports["memg_env", part]
    for part in ("milp", "oracle", "mpc", "p_efficient", "heuristics"):
        assert imports["memg_baselines", part]
        assert ("memg_env", "devices") not in imports["memg_baselines", part]
    # The package's own name would reach the devices too.
    assert ("memg_env",) not in imports["memg_baselines", "milp"]


def test_each_folder_of_tests_mirrors_one_of_the_source():
    for package in PACKAGES:
        tests = ROOT / "tests" / package.name.removeprefix("memg_")
        folders = {path.parent.name for path in tests.glob("*/test_*.py")}
        assert folders
        assert folders <= {path.name for path in package.iterdir()}
