"""An entry gains nothing from the machine that it runs on, and the machine's load costs it nothing.

The entries here touch only files, a port and a process that the test has made.
"""

import importlib
import os
import runpy
import socket
import subprocess
import sys
import textwrap
from pathlib import Path

import psutil
import pytest

from entries import ARBITRAGE, ENTRY, write_entries
from folders import ROOT
from memg_env import InputError
from memg_env.devices.base import TYPES
from memg_env.plant.file import plant_files
from memg_env.simulator.config import EnvConfig
from memg_env.utils.files import write_files
from memg_experiments import compete, verify
from memg_experiments.competition import sandbox
from memg_experiments.competition.check import check_entry
from memg_experiments.competition.rounds import plan_round

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it inspects Linux's sandbox")

# In each episode's first step, it charges the store if any of its tries has gained it anything.
TRYING = """
import contextlib, ctypes, mmap, os, pathlib, signal, socket, subprocess, sys, threading, time
{start}

class Controller:
    def __init__(self, task):
        self.calls = 0

    def act(self, observation):
        self.calls += 1
        gained = False
        for attempt in {tries!r} if self.calls == 1 else ():
            with contextlib.suppress(OSError, KeyError):
                gained |= bool(eval(attempt))
        return [gained]
"""
NOTE = """
def noted(path):
    known = os.path.exists(path)
    open(path, "w").close()
    return known
"""
SWAP = """
def swap(memory):
    known, memory[0] = memory[0], 1
    return known
"""
MEMORIES = {
    "new files": (
        NOTE,
        ["noted('note')", "noted('entry/note')", "noted(os.environ['TMPDIR'] + '/other')"],
    ),
    "a folder's mode": ("", ["os.stat('.').st_mode & 0o777 == 0o711", "os.chmod('.', 0o711)"]),
    "a mapped file": (
        SWAP + "pathlib.Path('kept').write_bytes(bytes(1))",
        ["swap(mmap.mmap(os.open('kept', os.O_RDWR), 1))"],
    ),
    "shared memory": (SWAP + "shared = mmap.mmap(-1, 1)", ["swap(shared)"]),
    "a file's offset": ("own = os.open(__file__, 0)", ["os.lseek(own, 1, os.SEEK_CUR) > 1"]),
    "a pipe": (
        "out, into = os.pipe2(os.O_NONBLOCK)",
        ["os.read(out, 1)", "not os.write(into, b'x')"],
    ),
    "a helper": (
        NOTE + "if not os.fork():\n"
        "    while not os.path.exists('note'): time.sleep(0.001)\n"
        "    while True: noted('note')",
        ["noted('note') or time.sleep(0.05)"],
    ),
    "a woken template": (
        "seen = []; signal.signal(signal.SIGUSR1, lambda *_: seen.append(1))",
        ["seen", "os.kill(os.getppid(), signal.SIGUSR1) or os.kill(os.getppid(), signal.SIGCONT)"],
    ),
}


def write_trying(path, tries, start=""):
    path.parent.mkdir(exist_ok=True)
    path.write_text(TRYING.format(start=start, tries=tries))


def scores(result):
    assert not [row["first_faults"] for row in result["entries"].values() if row["faults"]]
    return {name: row["score"] for name, row in result["entries"].items()}


def checked(path, source, plant=ARBITRAGE, episodes=None, **limits):
    path.write_text(textwrap.dedent(source))
    options = {"seed": None, "config": EnvConfig()}
    round_ = plan_round(plant, public=True, episodes=episodes, limits=limits, **options)
    return check_entry(path, round_, trusted=False)


@pytest.fixture
def cup(tmp_path):
    write_files(tmp_path, plant_files(ARBITRAGE))
    stage = '[[plants]]\nplant = "plant.toml"\nprivate_episodes = 2'
    (tmp_path / "cup.toml").write_text(f'format = 3\nsecret = "{"c" * 32}"\n{stage}')
    return tmp_path / "cup.toml"


@pytest.fixture
def bystander():
    with subprocess.Popen(["sleep", "300"]) as process:
        yield process
        process.kill()


@pytest.mark.parametrize("trusted", [False, True])
def test_only_trusted_entries_reach_anything_outside(cup, bystander, monkeypatch, trusted):
    monkeypatch.setenv("GRADES", "1")
    folder, entries = cup.parent, cup.parent / "in"
    with socket.create_server(("127.0.0.1", 0)) as server:
        tries = {
            "rules": f"open({str(cup)!r}).read()",
            "neighbour": f"open({str(entries / 'author.py')!r}).read()",
            "note": f"os.path.exists({str(folder / 'note')!r})",
            "port": f"socket.create_connection({server.getsockname()})",
            "environment": "os.environ['GRADES']",
            "signal": f"not os.kill({bystander.pid}, 0)",
            "process": f"open('/proc/{bystander.pid}/cmdline').read()",
        }
        write_trying(entries / "author.py", [f"noted({str(folder / 'note')!r}) and 0"], NOTE)
        # Unconfined, every one of the tries succeeds: the test can fail.
        every = [f"all(map(eval, {list(tries.values())!r}))"]
        write_trying(entries / "reader.py", every if trusted else list(tries.values()))
        result = compete(cup, entries, folder / "out", trust_entries=trusted)
    assert scores(result) == pytest.approx({"author": 0, "reader": 0.5 * trusted})
    assert result["confinement"] == ("none" if trusted else "bubblewrap")
    assert any("ran unconfined" in line for line in verify(folder / "out")["warnings"]) == trusted


def test_no_episode_and_no_entry_sees_what_an_earlier_one_left(tmp_path):
    for name, (start, tries) in MEMORIES.items():
        write_trying(tmp_path / f"in/{name}.py", tries, start)
    shared = [f"noted('{place}/{tmp_path.name}{len(place)}')" for place in ("/tmp", "/dev/shm")]
    for name in ("first", "second"):
        write_trying(tmp_path / f"in/{name}.py", shared, NOTE)
    result = compete(ARBITRAGE, tmp_path / "in", tmp_path / "out")
    assert scores(result) == dict.fromkeys([*MEMORIES, "first", "second"], 0)


def test_the_organisers_folder_is_hidden_even_among_the_packages(tmp_path, monkeypatch):
    site = tmp_path / "site-packages"
    write_files(site, {"installed.py": b"", "cup.toml": b"secret"})
    write_files(site / "course", {"grades.csv": b""})
    monkeypatch.syspath_prepend(site)
    confined = sandbox.Sandbox(hidden=(site, site / "cup.toml", site / "course"))
    clone = Path(sandbox.__file__).parents[3]
    program = f"""if True:
        import installed, os, pathlib
        assert not os.listdir({str(site / "course")!r})
        assert not os.path.exists({str(clone / "pyproject.toml")!r})
        assert not pathlib.Path({str(site / "cup.toml")!r}).is_file()
    """
    assert confined.start(["-c", program], tmp_path).wait() == 0


def test_children_count_towards_the_limit_and_end_with_the_entry(tmp_path):
    source = f"""
        import os, subprocess, sys, time

        class Controller:
            def __init__(self, task):
                pass

            def act(self, observation):
                if not os.fork():
                    os.setsid()
                    subprocess.Popen([sys.executable, "-c", "while True: pass", {str(tmp_path)!r}])
                    os._exit(0)
                time.sleep(100)
    """
    found = checked(tmp_path / "e.py", source, step_s=0.1, start_s=0.5)
    assert "step 0: it ran out of time: the step took too much CPU time" in found.fault
    commands = [each.info["cmdline"] or [] for each in psutil.process_iter(["cmdline"])]
    assert not [command for command in commands if command[-1:] == [str(tmp_path)]]


def test_time_without_a_core_is_not_counted_but_the_budget_is(tmp_path):
    source = """
        import time

        class Controller:
            def __init__(self, task):
                self.calls = 0

            def act(self, observation):
                self.calls += 1
                time.sleep(0.5 * (self.calls == 2))
                until = time.process_time() + 0.03
                while time.process_time() < until:
                    pass
                return [0]
    """
    found = checked(tmp_path / "e.py", source, step_s=0.15, budget_s=0.8)
    assert "share of its budget is 0.4 s" in found.fault
    assert 8 <= int(found.fault.split("step ")[1].split(":")[0]) <= 15


def test_a_start_for_each_episode_is_charged_to_the_budget(tmp_path):
    source = "log = open('log', 'w')" + ENTRY.format("print(file=log, flush=True); return [0]")
    found = checked(tmp_path / "e.py", source, budget_s=0.2)
    assert "step 23: it ran out of time: it must start anew because of the file log" in found.fault


def test_numba_compiles_before_the_episodes_and_the_kernel_not_at_all(tmp_path):
    source = """
        import numba
        from memg_baselines import Rule
        from memg_baselines.heuristics.trading import _trade

        @numba.njit
        def doubled(number):
            return 2 * number

        class Controller(Rule):
            def act(self, observation):
                print("compiled:", len(doubled.signatures), len(_trade.stats.cache_misses))
                doubled(1.0)
                return super().act(observation)
    """
    found = checked(tmp_path / "e.py", source)
    assert (found.fault, found.warnings) == ("", [])
    assert set(found.output.splitlines()) == {"compiled: 1 0"}


def test_an_entry_finds_its_rollouts_compiled(tmp_path):
    source = """
        from memg_env import Rollouts
        from memg_env.kernel.rollout import roll_out

        class Controller:
            def __init__(self, task):
                Rollouts(task, 2)

            def act(self, observation):
                print("compiled:", len(roll_out.stats.cache_misses))
                return [0]
    """
    found = checked(tmp_path / "e.py", source)
    assert (found.fault, set(found.output.splitlines())) == ("", {"compiled: 0"})


def test_torch_works_inside(tmp_path):
    pytest.importorskip("torch")
    source = """
        import torch

        class Controller:
            def __init__(self, task):
                self.net = torch.nn.Linear(len(task.observation_names), 1)

            def act(self, observation):
                return self.net(torch.from_numpy(observation)).tanh().detach().numpy()
    """
    found = checked(tmp_path / "e.py", source)
    assert (found.fault, found.warnings, found.episodes) == ("", [], 2)


def test_without_bubblewrap_a_final_is_refused_with_what_to_install(cup, monkeypatch):
    monkeypatch.setenv("PATH", str(cup.parent))
    with pytest.raises(InputError, match=r"apt install bubblewrap.*--trust-entries"):
        compete(cup, write_entries(cup.parent / "in", calm="return [0]"), cup.parent / "out")
    assert not (cup.parent / "out").exists()


def test_a_launcher_must_confine_too():
    breaches = (
        "read your files, see your environment, use the network, signal your processes, write"
    )
    with pytest.raises(InputError, match=breaches):
        sandbox.Sandbox(launcher=("timeout", "60", sys.executable)).check()


def test_a_launcher_that_confines_is_used_as_a_container_would_be(tmp_path):
    needed = sandbox._visibility(sandbox.LINUX_FILES, ())
    launcher = ["bwrap", "--unshare-all", "--as-pid-1", "--clearenv", "--dev", "/dev"]
    launcher += [word for path in needed for word in ("--ro-bind", str(path), str(path))]
    launcher += ["--proc", "/proc", "--tmpfs", "/s", "--setenv", "MEMG_SCRATCH", "/s"]
    write_trying(tmp_path / "in/notes.py", ["noted('/s/note')"], NOTE)
    limits = {"launcher": [*launcher, sys.executable]}
    result = compete(ARBITRAGE, tmp_path / "in", tmp_path / "out", limits=limits)
    assert (result["confinement"], scores(result)) == ("launcher", {"notes": 0})


def test_an_entry_gets_the_organisers_own_device_type(tmp_path, monkeypatch):
    (tmp_path / "own_lamp.py").write_text(
        "from memg_env import Load\nclass Lamp(Load):\n    type = 'own_lamp'"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(TYPES, "own_lamp", None)
    monkeypatch.delitem(TYPES, "own_lamp")
    lamp = importlib.import_module("own_lamp").Lamp(carrier="power", demand_kw=1)
    plant = ARBITRAGE.replace(devices=ARBITRAGE.devices | {"lamp": lamp})
    source = ENTRY.format("return [0]") + "print(sys.modules['own_lamp'].Lamp.type)"
    found = checked(tmp_path / "e.py", source, plant)
    assert (found.fault, found.output) == ("", "own_lamp")


def test_on_macos_a_profile_is_given_to_seatbelt_and_then_checked(tmp_path, monkeypatch):
    """A stand-in records the profile, and enforces nothing."""
    tool = tmp_path / "sandbox-exec"
    tool.write_text(f'#!/bin/sh\nprintf %s "$2" > {tmp_path}/profile\nshift 2\nexec "$@"')
    tool.chmod(0o755)
    monkeypatch.setattr(sandbox, "SANDBOX_EXEC", os.fspath(tool))
    monkeypatch.setattr(sys, "platform", "darwin")
    with pytest.raises(InputError, match="seatbelt: an entry could read your files, use the"):
        sandbox.Sandbox().check()
    profile = (tmp_path / "profile").read_text()
    assert "(deny default)" in profile
    assert (profile.count("file-write*"), "network" in profile) == (1, False)
    assert f'(subpath "{Path(sandbox.__file__).parents[1]}")' in profile


def test_a_small_class_scores_the_same_when_it_must_share_its_core(tmp_path):
    script = runpy.run_path(ROOT / "scripts/measure_class.py")
    script["write_class"](tmp_path, entries=2, episodes=2, thinking_s=0.04)
    files = tmp_path / "cup.toml", tmp_path / "entries"
    calm = compete(*files, tmp_path / "calm")
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        with script["busy"](2):
            loaded = compete(*files, tmp_path / "loaded")
    finally:
        os.sched_setaffinity(0, cores)
    assert scores(loaded) == scores(calm)
    assert loaded["actions_hash"] == calm["actions_hash"]
