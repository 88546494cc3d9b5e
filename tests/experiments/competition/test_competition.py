"""Competitions on a system that cannot fork."""

import pytest

from memg_env import InputError
from memg_experiments import compete
from plants import battery, shop


@pytest.fixture
def entries(tmp_path):
    (tmp_path / "entries").mkdir()
    (tmp_path / "entries/calm.py").write_text("from memg_baselines import Idle as Controller")
    return tmp_path / "entries"


def test_windows_refuses_a_competition_before_anything_is_written(entries, tmp_path, monkeypatch):
    monkeypatch.delattr("os.fork", raising=False)
    with pytest.raises(InputError, match="Windows cannot"):
        compete(shop(store=battery()), entries, tmp_path / "out")
    assert not (tmp_path / "out").exists()
