"""The rows behind the manual's table of results."""

import shutil

import pytest

from memg_baselines.trained.policy import shipped_policies
from memg_env import InputError
from memg_experiments import benchmark
from memg_experiments.scoring import kept_rows
from memg_experiments.scoring.kept_rows import KeptRows, Row, code_digest

ROWS = [Row("building", 2, name) for name in ("idle", "ppo", "oracle")]


def test_rows_score_as_a_benchmark_and_only_new_or_changed_ones_are_played(tmp_path, monkeypatch):
    kept, policy = KeptRows(tmp_path / "rows"), tmp_path / "ppo.npz"
    assert kept.complete(ROWS[::2], jobs=1) == 4
    with pytest.raises(InputError, match="ppo has not played all of building"):
        kept.result(ROWS)
    assert kept.complete(ROWS, jobs=1) == 2
    assert kept.complete(ROWS, jobs=1) == 0
    expected = benchmark("building", ["ppo"], episodes=2).summary["cost"]
    assert kept.result(ROWS).summary["cost"].tolist() == pytest.approx(expected.tolist())

    shutil.copy(shipped_policies("building")["imitation"], policy)
    monkeypatch.setattr(kept_rows, "shipped_policies", lambda _: {"ppo": policy})
    assert kept.complete(ROWS, jobs=1) == 2


def test_a_digest_follows_imports_and_nothing_else(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "memg_a.py").write_text("def act():\n    from memg_b import limit\n")

    def digest(imported, other):
        (tmp_path / "memg_b.py").write_text(imported)
        (tmp_path / "memg_c.py").write_text(other)
        return code_digest.__wrapped__("memg_a")

    assert digest("limit = 1", "") == digest("limit = 1", "x = 1") != digest("limit = 2", "")
