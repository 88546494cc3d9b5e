"""The same scores on local cores and on a cluster, and after a kill."""

import subprocess
import sys
from pathlib import Path

import distributed
import pytest

from memg_baselines import Oracle
from memg_env import InputError
from memg_experiments import benchmark, compete
from plants import battery, frame, shop

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it kills by signal")

# It logs each episode that it starts, and kills its process once if told to.
CONTROLLER = """
import os, pathlib
HERE = pathlib.Path({folder!r})

class Controller:
    def __init__(self, task):
        pass

    def reset(self):
        with (HERE / "started").open("a") as log:
            log.write(".")
        if len((HERE / "started").read_text()) > 7 and (HERE / "kill").exists():
            (HERE / "kill").unlink(missing_ok=True)
            os.kill(os.getpid(), 9)

    def act(self, observation):
        return observation[2:9]
"""
OPTIONS = {"episodes": 12, "seed": 1}


def scores(summary):
    return {
        name: {k: v for k, v in row.items() if k != "decision_ms"} for name, row in summary.items()
    }


@pytest.fixture
def mine(tmp_path):
    (tmp_path / "mine.py").write_text(CONTROLLER.format(folder=str(tmp_path)))
    return str(tmp_path / "mine.py")


def run(mine, **options):
    return scores(
        benchmark("building", [mine, "mpc"], **OPTIONS, **options).to_dict()["controllers"]
    )


def arm(mine):
    Path(mine).with_name("started").unlink()
    Path(mine).with_name("kill").touch()
    return Path(mine).with_name("kill")


def test_two_jobs_survive_a_killed_worker(mine):
    expected, trigger = run(mine), arm(mine)
    assert run(mine, jobs=2) == expected
    assert not trigger.exists()


def test_a_cluster_survives_a_killed_worker_and_runs_competitions(mine, tmp_path, monkeypatch):
    expected, trigger = run(mine), arm(mine)
    settings = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "silence_logs": 50,
    }
    with distributed.LocalCluster(n_workers=2, **settings) as cluster:
        # The workers stay where they were, so they cannot find the file by this path.
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("MEMG_CACHE_DIR", str(tmp_path / "cold"))
        found = run("mine.py", scheduler=cluster.scheduler_address)
        assert (list(found.values()), trigger.exists()) == (list(expected.values()), False)
        Path("entries").mkdir()
        Path("mine.py").rename("entries/mine.py")
        remote = compete(
            "building", "entries", "far", **OPTIONS, scheduler=cluster.scheduler_address
        )
    assert scores(remote["entries"]) == scores(
        compete("building", "entries", "near", **OPTIONS, jobs=2)["entries"]
    )
    assert remote["entries"]["mine"]["score"] == expected[mine]["score"]


def test_a_killed_command_resumes_without_repeating_finished_episodes(mine, tmp_path, memg):
    expected, trigger = run(mine), arm(mine)
    command = [
        "benchmark",
        "--controller",
        mine,
        "--controller",
        "mpc",
        "--episodes",
        "12",
        "--out",
        "run",
        "--json",
    ]
    killed = subprocess.run(
        [sys.executable, "-m", "memg_experiments", *command, "--seed", "1"], capture_output=True
    )
    assert (killed.returncode, trigger.exists()) == (-9, False)
    assert "unfinished run with other episodes and seed" in memg(*command, "--seed", 2).err
    assert scores(memg(*command, "--seed", 1).json["controllers"]) == expected
    assert len((tmp_path / "started").read_text()) == 12 + 1
    assert len(list(Path("run").iterdir())) == 4


class Interrupted:
    """It stops the run in its first episode, as Ctrl-C would."""

    def __init__(self, share):
        self.share = share

    def act(self, observation):
        raise KeyboardInterrupt


def test_a_changed_object_or_module_does_not_resume(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module = Path("stopper.py")
    module.write_text("from test_scale import Interrupted\nclass Stop(Interrupted): pass\n")
    plant = shop(store=battery())
    for out, controller in (("object", Interrupted(0.1)), ("module", "stopper:Stop")):
        for _ in range(2):  # unchanged, it resumes
            with pytest.raises(KeyboardInterrupt):
                benchmark(plant, [controller], out=out)
    module.write_text(module.read_text() + "SHARE = 0.2\n")
    for out, controller in (("object", Interrupted(0.2)), ("module", "stopper:Stop")):
        with pytest.raises(InputError, match="unfinished run with other controllers"):
            benchmark(plant, [controller], out=out)


def test_a_wrong_scheduler_address_loses_no_finished_episode(tmp_path):
    arguments = shop(store=battery()), [Interrupted(0.1)]
    with pytest.raises(KeyboardInterrupt):
        benchmark(*arguments, out=tmp_path)
    with pytest.raises(InputError, match="scheduler: cannot reach"):
        benchmark(*arguments, out=tmp_path, scheduler="no-such-scheme://127.0.0.1:1")
    assert (tmp_path / "unfinished.sqlite").exists()


def test_the_oracle_is_cached_by_content(monkeypatch):
    def summary(price):
        plant = shop(frame(2, p=[1, price]), "p", store=battery())
        return benchmark(plant, []).to_dict()["controllers"]["oracle"]["cost"]

    solved, solve = [], Oracle.solve
    monkeypatch.setattr(Oracle, "solve", lambda *arguments: solved.append(1) or solve(*arguments))
    assert [summary(2), summary(2), summary(3)] == pytest.approx([1680, 1680, 2160])
    assert len(solved) == 4
