"""The source keeps its structure, and each check of that can fail."""

from functools import cache

import pytest

from architecture import (
    SourceTree,
    between_folders,
    circles,
    classes_of_one_name,
    context_variables,
    private_attributes,
    private_imports,
    unmirrored_tests,
)
from folders import ROOT

PACKAGES = [
    ROOT / "memg_env",
    ROOT / "baselines/memg_baselines",
    ROOT / "experiments/memg_experiments",
]
TEMPLATE = "memg_experiments.competition.kit.starter"  # it is copied for entrants, never imported


@cache
def source():
    tree = SourceTree(PACKAGES)
    del tree.modules[TEMPLATE]
    return tree


def imports():
    """Without the two that wait for a call: `Task.setpoints` and `Oracle.solve(confidence=…)`."""
    graph = source().imports()
    graph["memg_env.agent.task"].remove("memg_env.simulator.outlook_model")
    oracle = graph["memg_baselines.oracle.oracle"]
    oracle -= {module for module in oracle if module.startswith("memg_baselines.p_efficient.")}
    return graph


def test_no_package_imports_a_later_one():
    rank = {package.name: index for index, package in enumerate(PACKAGES)}
    for module, imported in imports().items():
        for other in imported:
            assert rank[other.partition(".")[0]] <= rank[module.partition(".")[0]], (module, other)


def test_no_files_import_each_other():
    assert circles(imports()) == []


def test_no_folders_import_each_other():
    assert circles(between_folders(imports())) == []


def test_the_simulator_and_the_oracle_import_no_device():
    folders = between_folders(imports())
    blind = [f"memg_env.{name}" for name in ("kernel", "simulator", "model")]
    blind += [f"memg_baselines.{n}" for n in ("milp", "oracle", "mpc", "p_efficient", "heuristics")]
    for folder in blind:
        assert "memg_env.devices" not in folders[folder], folder
    assert "memg_env" not in folders["memg_baselines.milp"]  # which would reach the devices too


@pytest.mark.parametrize(
    "check", [private_imports, private_attributes, classes_of_one_name, context_variables]
)
def test_the_source_has_none_of(check):
    assert check(source()) == []


@pytest.mark.parametrize("package", PACKAGES, ids=lambda package: package.name)
def test_each_file_of_tests_mirrors_a_module(package):
    tests = ROOT / "tests" / package.name.removeprefix("memg_")
    assert any(tests.rglob("test_*.py"))
    assert unmirrored_tests(package, tests) == []


@pytest.fixture
def made_up(tmp_path):
    """Writes a package `shop`, in which the keyword `a__x` is the file `a/x.py`."""

    def write(**files):
        for name, text in files.items():
            path = tmp_path / "shop" / f"{name.replace('__', '/')}.py"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        return SourceTree([tmp_path / "shop"])

    return write


@pytest.mark.parametrize(
    "way_back",
    [
        "from shop.a.x import X",
        "from shop.a import x",
        "import shop.a.x",
        "def later():\n    from shop.a.x import X",
        "if TYPE_CHECKING:\n    from shop.a.x import X",
    ],
)
def test_a_circle_of_files_is_found(made_up, way_back):
    assert circles(made_up(a__x="from shop.a.y import Y", a__y="").imports()) == []
    assert circles(made_up(a__y=way_back).imports()) == ["shop.a.x -> shop.a.y -> shop.a.x"]


def test_a_circle_of_folders_is_found_where_the_files_have_none(made_up):
    graph = made_up(a__x="import shop.b.y", b__y="import shop.a.z", a__z="").imports()
    assert circles(graph) == []
    assert circles(between_folders(graph)) == ["shop.a -> shop.b -> shop.a"]


def test_a_private_import_is_found_only_across_folders(made_up):
    line = "from shop.a.x import _hidden, shown"
    tree = made_up(a__x="", a__y=line, b__z=line)
    assert private_imports(tree) == ["shop.b.z imports shop.a.x._hidden"]


TILL = "class Till:\n    def __init__(self):\n        self._cash = 0"


@pytest.mark.parametrize("use", ["till._cash", "till._cash = 0", "getattr(till, '_cash', 0)"])
def test_a_private_attribute_is_found_only_across_folders(made_up, use):
    tree = made_up(a__x=TILL, a__y=use, b__z=use)
    assert private_attributes(tree) == ["shop.b.z:1 uses ._cash"]


def test_a_class_may_use_its_own_private_names_on_a_copy(made_up):
    purse = TILL.replace("Till", "Purse") + "\n        copy(self)._cash = 1"
    assert private_attributes(made_up(a__x=TILL, b__z=purse)) == []


def test_two_classes_of_one_name_are_found(made_up):
    tree = made_up(a__x=TILL, b__z=TILL, b__w="class Other: ...")
    assert classes_of_one_name(tree) == ["Till: shop.a.x, shop.b.z"]


@pytest.mark.parametrize("line", ["import contextvars", "from contextvars import ContextVar"])
def test_a_context_variable_is_found(made_up, line):
    assert context_variables(made_up(a__x=line, a__y="import contextlib")) == ["shop.a.x"]


def test_a_file_of_tests_without_a_module_is_found(made_up, tmp_path):
    made_up(a__x="", b__y="")
    for name in ("a/test_x", "a/test_a", "a/test_a_x", "a/test_y", "a/test_feature", "c/test_x"):
        path = tmp_path / "tests" / f"{name}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    found = unmirrored_tests(tmp_path / "shop", tmp_path / "tests")
    assert found == ["tests/a/test_feature.py", "tests/a/test_y.py", "tests/c/test_x.py"]
