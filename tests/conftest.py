import gc
import json
import sys
from dataclasses import dataclass

import pytest
from matplotlib.figure import Figure

from memg_experiments.cli import main


@dataclass
class Run:
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


def pytest_collection_finish():
    """The collector would walk through all of torch, pandas and Pyomo again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _blank_dispatch(request, monkeypatch):
    """A result's picture takes a second, and a report has one for each controller."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("memg_env.plot.plot_dispatch", lambda task, tables: Figure((1, 1)))


@pytest.fixture(autouse=True)
def _own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("MEMG_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(autouse=True)
def _own_import_path(monkeypatch):
    """A controller's folder joins the path, where a later test would find its `mine.py`."""
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def memg(tmp_path, monkeypatch, capfd):
    """Runs the command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        return Run(ending.value.code, *capfd.readouterr())

    return run
