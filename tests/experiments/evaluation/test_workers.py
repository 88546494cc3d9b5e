"""The same scores on local cores and on a cluster, and after a kill."""

import importlib
import os
import subprocess
import sys
import threading
from collections import deque
from pathlib import Path

import dask.config
import distributed
import pytest

from memg_baselines import Oracle
from memg_env import InputError, load_plant
from memg_experiments import benchmark, compete
from memg_experiments.evaluation.cluster import run_on_cluster
from memg_experiments.evaluation.job import EpisodeKey, Job, measured_set
from memg_experiments.evaluation.runner import Runner
from memg_experiments.evaluation.shipping import for_this_machine, unpack_job
from memg_experiments.evaluation.workers import draw_on_cores, suitable_jobs
from plants import battery, frame, shop
from spiky import ALMANAC_FILE, PLANT

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it kills by signal")

# It logs each episode that it starts, and kills its process once if told to.
CONTROLLER = """
import contextlib, os, pathlib
HERE = pathlib.Path({folder!r})

class Controller:
    def __init__(self, task):
        pass

    def reset(self):
        with (HERE / "started").open("a") as log:
            log.write(".")
        if len((HERE / "started").read_text()) > 7:
            with contextlib.suppress(FileNotFoundError):
                (HERE / "kill").unlink()  # only one process can succeed in this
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


@pytest.mark.parametrize(
    ("controller", "episodes", "cores", "jobs"),
    [
        ("mpc(horizon_hours=12)", None, 2, 2),
        ("mpc", None, 64, 4),  # three rows of 345 days are 24,840 steps
        ("mpc", 10, 64, 1),
        ("mine.py:Controller", None, 64, 1),
    ],
)
def test_only_a_long_run_of_baselines_takes_several_cores(
    monkeypatch, controller, episodes, cores, jobs
):
    monkeypatch.setattr("joblib.cpu_count", lambda: cores)
    eval_set = measured_set(load_plant("building"), "test", episodes, 0)
    players = {"idle": "idle", "row": controller, "oracle": "oracle"}
    assert suitable_jobs(Job([eval_set], players, 0)) == jobs


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_workers_draw_in_order_and_a_killed_one_loses_no_picture(monkeypatch):
    monkeypatch.setattr(
        "memg_experiments.evaluation.workers._may_fork", lambda: True
    )  # torch or not
    here = os.getpid()
    drawings = [lambda k=k: bytes([k, os.getpid() == here]) for k in range(3)]
    assert draw_on_cores(drawings, 2) == [b"\0\0", b"\1\0", b"\2\0"]
    drawings[1] = lambda: b"late" if os.getpid() == here else os._exit(1)
    assert draw_on_cores(drawings, 2) == [b"\0\1", b"late", b"\2\1"]


# A device and a controller of the user's own. The plant pays 50 + 5 kW for 24 hours, at 1.
PUMP = """
from memg_env.devices import Device

class Pump(Device):
    type = "pump"

    def lower(self, site):
        site.flow("draw", {"power": -1}, max_kw=5, fixed=True, demand=True)

class Controller:
    def __init__(self, task):
        pass

    def act(self, observation):
        return []
"""
UNGUARDED = """
import sys
from collections import deque
from pathlib import Path
from memg_experiments import benchmark
from memg_experiments.studies import speed
from memg_experiments.user_code.loading import import_by_name
from spiky import ALMANAC_FILE, PLANT
from plants import shop

print("began")
exec(Path("plugins/own_pump.py").read_text())
import_by_name(Path("plugins/own_pump.py"))
plant = shop(pump=Pump(), other=sys.modules["own_pump"].Pump())
sys.modules["torch"] = None  # then no worker is forked, as on macOS
result = benchmark(plant, [Controller, "__main__:Controller"], jobs=2)
speed.ROUNDS = 1
memory = speed.measure_speed(plant, effort=1e-4)["memory_mb"]
print(*result.summary["cost"].round(), "batch" in memory)
"""


def test_a_script_needs_no_main_guard_and_its_own_classes_reach_the_workers(tmp_path, monkeypatch):
    (tmp_path / "plugins").mkdir()
    (tmp_path / "plugins/own_pump.py").write_text(PUMP)
    (tmp_path / "script.py").write_text(f"import sys; sys.path[1:1] = {sys.path}{UNGUARDED}")
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.split() == ["began", *["1440.0"] * 4, "True"], done.stderr


def test_a_controller_that_cannot_be_sent_is_refused(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(InputError, match=r"cannot be sent to the workers.*lock"):
        benchmark(shop(store=battery()), [Interrupted(threading.Lock())], jobs=2)


def test_a_worker_of_another_release_plays_nothing(monkeypatch):
    shipped = for_this_machine(Job([], {}, 0))
    monkeypatch.setattr("memg_experiments.evaluation.shipping.release_digest", lambda: "another")
    with pytest.raises(InputError, match="another version of memg-env"):
        unpack_job(shipped)


# It ends a worker that imports memg_env in its event loop, as Dask would on a busy machine.
IMPATIENT = """
import os, sys, threading

def watch(event, arguments):
    if event == "import" and arguments[0] == "memg_env":
        if threading.current_thread() is threading.main_thread():
            os._exit(1)

if "memg_env" not in sys.modules:
    sys.addaudithook(watch)
"""
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "threads_per_worker": 1,
    "silence_logs": 50,
}


@pytest.fixture(scope="module")
def cluster():
    # By default, a worker that takes over 15 s to restart is given up for good.
    patient = {"deploy.lost-worker-timeout": "1h", "scheduler.no-workers-timeout": "1h"}
    with (
        dask.config.set({f"distributed.{name}": time for name, time in patient.items()}),
        distributed.LocalCluster(n_workers=2, preload=[IMPATIENT], **LOOPBACK) as cluster,
    ):
        yield cluster


def test_a_cluster_survives_a_killed_worker_and_runs_competitions(
    cluster, mine, tmp_path, monkeypatch
):
    expected, trigger = run(mine), arm(mine)
    # The workers stay where they were, so they cannot find the file by this path.
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MEMG_CACHE_DIR", str(tmp_path / "cold"))
    found = run("mine.py", scheduler=cluster.scheduler_address)
    assert (list(found.values()), trigger.exists()) == (list(expected.values()), False)
    Path("entries").mkdir()
    Path("entries/mine.py").write_text(CONTROLLER.format(folder="."))  # it logs in its sandbox
    remote = compete("building", "entries", "far", **OPTIONS, scheduler=cluster.scheduler_address)
    assert scores(remote["entries"]) == scores(
        compete("building", "entries", "near", **OPTIONS, jobs=2)["entries"]
    )
    assert remote["entries"]["mine"]["score"] == expected[mine]["score"]


def test_a_cluster_is_sent_a_users_forecaster(cluster, tmp_path, monkeypatch):
    (tmp_path / "almanac.py").write_text(ALMANAC_FILE)
    monkeypatch.syspath_prepend(tmp_path)
    for given in (f"{tmp_path / 'almanac.py'}:Almanac", __import__("almanac").Almanac):
        options = {"forecaster": given, "episodes": 1, "scheduler": cluster.scheduler_address}
        assert benchmark(PLANT, ["mpc"], **options).summary.loc["mpc", "score"] > 0.999
    del sys.modules["almanac"]


def test_a_cluster_is_sent_the_users_own_modules(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("own_pump.py").write_text(PUMP)
    Path("outer.py").write_text("from own_pump import Controller")
    monkeypatch.syspath_prepend(tmp_path)
    module = importlib.import_module("own_pump")
    controllers = ["outer.py", "outer:Controller", module.Controller]
    result = benchmark(shop(pump=module.Pump()), controllers, scheduler=cluster.scheduler_address)
    assert result.summary["cost"].tolist() == pytest.approx([1320] * 5)


WEIGHTED = """
from pathlib import Path

class Controller:
    def __init__(self, task):
        self.share = float(Path(__file__).with_suffix(".txt").read_text())

    def act(self, observation):
        return [self.share * (observation[0] == 0) * float(Path({extra!r}).read_text())]
"""


def test_a_cluster_is_sent_a_controllers_data_and_its_own_copies_are_checked(
    cluster, tmp_path, monkeypatch
):
    for folder, extra in ("here", "1"), ("there", "2"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "extra").write_text(extra)
    monkeypatch.chdir(tmp_path / "here")
    Path("mine.txt").write_text("0.5")
    plant = shop(frame(1, p=[1] * 12 + [3] * 12), "p", store=battery())
    Path("mine.py").write_text(WEIGHTED.format(extra=str(tmp_path / "here/extra")))
    result = benchmark(plant, ["mine.py"], scheduler=cluster.scheduler_address)
    assert result.summary.loc["mine.py", "score"] == pytest.approx(0.25)

    Path("mine.py").write_text(WEIGHTED.format(extra="extra"))
    with distributed.Client(cluster, set_as_default=False) as client:
        client.run(os.chdir, tmp_path / "there")
    with pytest.raises(InputError, match="a worker's extra differs"):
        benchmark(plant, ["mine.py"], scheduler=cluster.scheduler_address)


def local_cluster(workers):
    return distributed.LocalCluster(n_workers=workers, processes=False, protocol="tcp", **LOOPBACK)


def test_a_cluster_without_workers_is_given_up_with_finished_episodes_kept(tmp_path, capsys):
    plant = shop(store=battery())
    with pytest.raises(KeyboardInterrupt):
        benchmark(plant, [Interrupted(0.1)], out=tmp_path)
    with (
        local_cluster(0) as cluster,
        dask.config.set({"distributed.scheduler.no-workers-timeout": "0.2s"}),
        pytest.raises(InputError, match=r"had no worker for 0\.2 s"),
    ):
        benchmark(plant, [Interrupted(0.1)], out=tmp_path, scheduler=cluster.scheduler_address)
    assert capsys.readouterr().err.count("has no worker; waiting up to 0.2 s") == 1
    assert (tmp_path / "unfinished.sqlite").exists()


def test_a_lost_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("memg_experiments.evaluation.cluster.CONNECT_S", 3)
    job = Job([measured_set(shop(frame(9)), "test", None, 0)], {"idle": "idle"}, 0)
    with local_cluster(1) as cluster:
        batches = deque([EpisodeKey(0, "idle", episode)] for episode in range(9))
        results = run_on_cluster(Runner(job), batches, cluster.scheduler_address)
        next(results)
    with pytest.raises(InputError, match="scheduler: lost"):
        list(results)


def test_a_controller_that_ends_its_workers_is_named(tmp_path):
    class Ending:
        def act(self, observation):
            worker = distributed.get_worker()
            worker.loop.add_callback(worker.batched_stream.abort)  # all that a scheduler sees
            threading.Event().wait(1)
            raise RuntimeError("nobody hears this")

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1) as cluster,
        pytest.raises(InputError, match="died while playing controller 'Ending', which"),
    ):
        benchmark(shop(), [Ending()], out=tmp_path, scheduler=cluster.scheduler_address)
    assert (tmp_path / "unfinished.sqlite").exists()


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
    assert len(list(Path("run").iterdir())) == 9


class Interrupted:
    """It stops the run in its first episode, as Ctrl-C would."""

    def __init__(self, share):
        self.share = share

    def act(self, observation):
        raise KeyboardInterrupt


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
    monkeypatch.setattr(Oracle, "solve", lambda *a, **k: solved.append(1) or solve(*a, **k))
    assert [summary(2), summary(2), summary(3)] == pytest.approx([1680, 1680, 2160])
    assert len(solved) == 4
