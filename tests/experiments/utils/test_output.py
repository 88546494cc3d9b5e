"""Two runs never share a folder."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from memg_env import InputError
from memg_experiments import benchmark
from memg_experiments.utils.output import fresh_folder, locked_folder
from plants import shop


@pytest.fixture(autouse=True)
def _no_wait(monkeypatch):
    monkeypatch.setattr("memg_experiments.utils.output.LOCK_WAIT_S", 0)


def test_a_second_run_is_refused_and_the_folder_is_left_as_it_was(tmp_path):
    out = tmp_path / "new/run"
    with locked_folder(out), ThreadPoolExecutor(1) as other:
        with locked_folder(out / "../run"):  # its own thread may take it again
            pass
        with pytest.raises(InputError, match="another run is writing to"):
            other.submit(benchmark, shop(), [], out=out).result()
    assert not list(tmp_path.iterdir())


def test_a_study_is_refused_before_it_runs(memg, tmp_path):
    with locked_folder(tmp_path / "run"), ThreadPoolExecutor(1) as other:
        run = other.submit(memg, "reproduce", "wang2021", "--out", "run").result()
    assert (run.code, "another run" in run.err) == (2, True)


def test_runs_that_start_together_get_different_folders():
    assert len({fresh_folder("benchmark") for _ in range(5)}) > 1
