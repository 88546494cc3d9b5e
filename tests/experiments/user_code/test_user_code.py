"""The modules beside a controller's file: hashed, sent along, and kept apart."""

import hashlib
import importlib
import os
import shutil
import sys
from pathlib import Path

import pytest

from memg_experiments import benchmark
from memg_experiments.evaluation.controllers import ControllerSpec
from plants import battery, shop

PLANT = shop(store=battery())
CONTROLLER = """
{top}

class Controller:
    def __init__(self, task):
        pass

    def act(self, observation):
        {inner}
        return [{share}]
"""
# Each reaches a file that holds the share: how it is imported, the share's name, and the files.
LAYOUTS = {
    "beside": ("import helper", "helper.SHARE", {"helper.py": "SHARE = {}"}),
    "through another": (
        "from helper import SHARE",
        "SHARE",
        {"helper.py": "from deeper import *", "deeper.py": "import helper\nSHARE = {}"},
    ),
    "package": (
        "import kit",
        "kit.SHARE",
        {
            "kit/__init__.py": "from .inner.first import SHARE",
            "kit/inner/__init__.py": "",
            "kit/inner/first.py": "from ..second import SHARE",
            "kit/second.py": "SHARE = {}",
        },
    ),
    "plain folder": ("from kit import part", "part.SHARE", {"kit/part.py": "SHARE = {}"}),
    "by text": (
        "import importlib; name = 'a'; part = importlib.import_module(f'kit.{name}')",
        "part.SHARE",
        {"kit/a.py": "SHARE = {}"},
    ),
}


@pytest.fixture(autouse=True)
def _fresh_session(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield
    for name in ("helper", "mine"):
        sys.modules.pop(name, None)


def write(folder, share, layout="beside", *, late=False):
    imports, name, files = LAYOUTS[layout]
    top, inner = ("", imports) if late else (imports, "")
    files = {file: text.format(share) for file, text in files.items()}
    files["mine.py"] = CONTROLLER.format(top=top, inner=inner, share=name)
    for file, text in files.items():
        Path(folder, file).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, file).write_text(text)
    return f"{folder}/mine.py"


def identity_of(controller):
    return ControllerSpec.parse(controller).digest


def player(controller):
    return ControllerSpec.parse(controller).build(PLANT.task(), 0)


@pytest.mark.parametrize("reference", ["mine.py", "mine:Controller"])
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_changed_module_changes_the_identity_and_the_play(layout, late, reference):
    found = []
    for share in (0.1, 0.2, 0.1):
        write(".", share, layout, late=late)
        assert player(reference).act(None) == [share]
        found.append(identity_of(reference))
    assert found[0] == found[2] != found[1]


@pytest.mark.parametrize("reference", ["mine.py", "mine:Controller"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_packed_controller_brings_its_modules_and_nothing_else(layout, reference, tmp_path):
    write("here", 0.1, layout)
    os.chdir("here")
    for file in ("notes.py", "random.py", "numpy.py", "venv/lib/helper.py"):
        Path(file).parent.mkdir(parents=True, exist_ok=True)
        Path(file).write_text("raise SystemExit")
    Path("mine.py").write_text("import random, numpy\n" + Path("mine.py").read_text())
    packed = ControllerSpec.parse(reference).packed()
    assert set(packed.files) == {"mine.py", *LAYOUTS[layout][2]}
    os.chdir(tmp_path)
    shutil.rmtree("here")
    write(".", 0.9, layout)  # the worker's own, older version
    assert player(packed.unpacked(tmp_path)).act(None) == [0.1]


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_two_controllers_each_get_their_own_modules(layout, late):
    one, two = (player(write(share, share, layout, late=late)) for share in ("0.1", "0.2"))
    assert [each.act(None) for each in (one, two, one)] == [[0.1], [0.2], [0.1]]


def test_a_module_that_only_a_pickle_names_is_kept_apart_too():
    for share in ("0.1", "0.2"):
        top = "import pickle; SHARE = pickle.loads(b'chelper\\nSHARE\\n.')"
        Path(write(share, share)).write_text(CONTROLLER.format(top=top, inner="", share="SHARE"))
    assert [player(f"{share}/mine.py").act(None) for share in (0.1, 0.2)] == [[0.1], [0.2]]


def test_the_sessions_module_is_used_only_if_it_is_that_file_unchanged(monkeypatch):
    mine, other = write("own", 0.1), write("other", 0.2)
    os.utime("own/helper.py", (0, 0))
    monkeypatch.syspath_prepend("own")
    helper = importlib.import_module("helper")
    helper.SHARE = 0.3
    assert [player(each).act(None) for each in (mine, other)] == [[0.3], [0.2]]
    write("own", 0.4)
    assert player(mine).act(None) == [0.4]
    assert sys.modules["helper"] is helper


def test_a_controller_sees_the_device_classes_of_the_plant(monkeypatch):
    write(".", 0)
    Path("helper.py").write_text("import memg_env\nclass SHARE(memg_env.Load): pass")
    monkeypatch.syspath_prepend(".")
    device_class = importlib.import_module("helper").SHARE
    assert player("mine.py").act(None) == [device_class]


def test_a_class_is_identified_with_the_modules_that_it_imports(monkeypatch):
    write(".", 0.1)
    monkeypatch.syspath_prepend(".")
    controller = importlib.import_module("mine").Controller
    before = identity_of(controller)
    write(".", 0.2)
    assert identity_of(controller) != before


def test_a_baselines_subclass_keeps_the_baselines_figures():
    Path("mine.py").write_text("from memg_baselines import PEfficient as Controller")
    assert benchmark("building", ["mine.py"], episodes=1).summary.loc["mine.py", "planned_cost"] > 0


def test_a_single_file_keeps_the_identity_that_stored_runs_hold():
    text = CONTROLLER.format(top="import numpy", inner="", share=0).encode()
    Path("mine.py").write_bytes(text)
    Path("unrelated.py").touch()
    assert identity_of("mine.py") == hashlib.sha256(text).hexdigest()
    assert identity_of("mine.py:Controller") == hashlib.sha256(text + b":Controller").hexdigest()
