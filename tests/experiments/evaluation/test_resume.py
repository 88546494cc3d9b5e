"""Finished episodes survive, and a resumed run holds none that would now come out otherwise."""

import hashlib
import json
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from pytest import approx  # noqa: PT013

from memg_env import InputError
from memg_env.devices import Device
from memg_experiments import benchmark
from memg_experiments.evaluation.runner import Runner
from plants import battery, frame, shop

# Idle pays 2400 a day, and the oracle 2360. A `share` of 1 in the first step saves 20.
PLANT = shop(frame(4, p=([1] * 12 + [3] * 12) * 4), "p", store=battery())
MINE = """
import os, sys
from pathlib import Path
import numpy as np
{top}

class Controller:
    def __init__(self, task):
        pass

    def act(self, observation):
        return [{share} * (observation[0] == 0)]
"""
FAILING = """
class Controller:
    def __init__(self, task):
        self.episodes = 0

    def reset(self):
        self.episodes += 1

    def act(self, observation):
        import os
        return [1 / (self.episodes < 3 or not os.path.exists("fail")) * (observation[0] == 0)]
"""


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("memg_experiments.evaluation.result.BenchmarkResult.save", lambda *_: None)
    Path("failing.py").write_text(FAILING)
    Path("fail").touch()


@pytest.fixture
def played(monkeypatch):
    """The controller of each episode that is played in this process."""
    names, play = [], Runner.run
    monkeypatch.setattr(Runner, "run", lambda *a: names.append(a[1].controller) or play(*a))
    return names


def interrupt(mine, plant=PLANT, **options):
    with pytest.raises(InputError, match="ZeroDivisionError"):
        benchmark(plant, {"mine": mine, "failing": "failing.py"}, out="run", **options)


def resume(mine, plant=PLANT, **options):
    Path("fail").unlink(missing_ok=True)
    return benchmark(plant, {"mine": mine, "failing": "failing.py"}, out="run", **options)


def test_an_error_loses_no_episode(played):
    interrupt("rule")
    with closing(sqlite3.connect("run/unfinished.sqlite")) as store:
        assert store.execute("PRAGMA journal_mode").fetchone() == ("delete",)
    played.clear()
    assert resume("rule").summary["score"].tolist() == approx([0, 1, 0.5, 1])
    assert played == ["failing"] * 2 + ["oracle"] * 4
    assert not Path("run").exists() or not list(Path("run").iterdir())


def test_a_workers_chunk_keeps_the_episodes_before_its_error(played):
    interrupt("rule", jobs=2)
    resume("rule")
    assert [name for name in played if name != "oracle"] == ["failing"] * 2


def test_only_a_mended_controller_is_played_anew(played):
    interrupt("rule")
    Path("failing.py").write_text(MINE.format(top="", share=0.5))
    played.clear()
    assert resume("rule").summary.loc["failing", "score"] == approx(0.25)
    assert [name for name in played if name != "oracle"] == ["failing"] * 4


DEPENDENCIES = {
    "module": ("import helper", "helper.SHARE", "helper.py", "SHARE = {}"),
    "module elsewhere": (
        "sys.path.append(os.path.abspath('lib')); sys.modules.pop('far', 0); import far",
        "far.SHARE",
        "lib/far.py",
        "SHARE = {}",
    ),
    "weights": ("W = np.loadtxt(Path(__file__).with_suffix('.txt'))", "W", "mine.txt", "{}"),
    "weights read late": ("", "np.loadtxt(f'lib/{1}.txt')", "lib/1.txt", "{}"),
    "not read through Python": ("", "os.stat(Path('lib', 'w')).st_size / 4", "lib/w", None),
}


@pytest.mark.parametrize("kind", DEPENDENCIES)
@pytest.mark.parametrize("share", [0.5, 0.75])
def test_a_controller_is_played_anew_just_if_a_file_of_its_has_changed(kind, share, played):
    top, code, file, content = DEPENDENCIES[kind]
    Path("lib").mkdir()
    Path("mine.py").write_text(MINE.format(top=top, share=code))
    for run, value in (interrupt, 0.5), (resume, share):
        Path(file).write_text(content.format(value) if content else "x" * int(4 * value))
        result = run("mine.py")
    assert result.summary.loc["mine", "score"] == approx(share / 2)
    assert played.count("mine") == (4 if share == 0.5 else 8)


NOTEBOOK = """
SHARE = {}

class Typed:
    def __init__(self, task=None, share=1):
        self.share = share

    def act(self, observation):
        return [{} * SHARE * self.share * (observation[0] == 0)]
"""


@pytest.mark.parametrize("shares", [(1, 1, 1), (0.5, 1, 1), (1, 0.5, 1), (1, 1, 0.5)])
def test_a_notebooks_controller_is_known_by_its_variables_code_and_state(shares, played):
    for run, (variable, code, state) in (interrupt, (1, 1, 1)), (resume, shares):
        exec(NOTEBOOK.format(variable, code), cell := {"__name__": "__main__"})
        result = run(cell["Typed"](share=state))
    assert result.summary.loc["mine", "score"] == approx(min(shares) / 2)
    assert played.count("mine") == (4 if min(shares) == 1 else 8)


class Pump(Device):
    type = "resumed-pump"

    def lower(self, site):
        site.flow("draw", {"power": -1}, max_kw=pump_kw(), fixed=True, demand=True)


def pump_kw():
    return 5


def test_a_devices_changed_code_mixes_no_plants_in_a_run_or_in_the_cache(monkeypatch):
    def plant():
        return PLANT.replace(devices={**PLANT.devices, "pump": Pump()})

    benchmark(before := plant(), [])
    interrupt("idle", before)
    monkeypatch.setitem(globals(), "pump_kw", lambda: 10)
    assert plant().fingerprint == before.fingerprint
    assert resume("idle", plant()).summary["cost"].tolist() == approx([2880, 2880, 2860, 2840])


def test_another_release_plays_and_solves_anew(played, monkeypatch):
    benchmark(PLANT, [])
    interrupt("rule")
    for module in ("store", "resume"):
        monkeypatch.setattr(f"memg_experiments.evaluation.{module}.release_digest", lambda: "other")
    played.clear()
    resume("rule")
    assert [played.count(name) for name in ("idle", "mine", "oracle")] == [4, 4, 4]


@pytest.mark.parametrize(("limit_s", "solves"), [(None, 0), (30, 4)])
def test_another_time_limit_solves_anew(limit_s, solves, played, monkeypatch):
    monkeypatch.setattr("memg_experiments.evaluation.store.OracleCache.keep", lambda *_: None)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):  # noqa: PT012
        patch.setattr("memg_experiments.evaluation.result.BenchmarkResult.save", lambda *_: 1 / 0)
        benchmark(PLANT, [], out="run")
    played.clear()
    benchmark(PLANT, [], out="run", time_limit_s=limit_s)
    assert played == ["oracle"] * solves


@pytest.mark.parametrize(
    ("stored_share", "stored_cost", "plays"),
    [(1, 2380, 1 + 1), (0.5, 2390, 1 + 4), (1, 2381, 1 + 4)],
    ids=["the same", "other weights", "other physics"],
)
def test_a_run_of_format_1_keeps_what_this_release_confirms(
    stored_share, stored_cost, plays, played
):
    Path("mine.py").write_text(code := MINE.format(top="", share=1))
    settings = {"format": 1, "plant": PLANT.fingerprint, "split": "test", "episodes": [0, 1, 2, 3]}
    settings |= {"seed": 0, "controllers": {"mine": hashlib.sha256(code.encode()).hexdigest()}}
    facts = {"cost": stored_cost, "penalty_kwh": 0, "seconds": 1, "actions": [24, 1], "items": {}}
    actions = (stored_share * np.eye(24)[0]).astype("<f8").tobytes()
    rows = [(json.dumps([0, "mine", episode]), json.dumps(facts), actions) for episode in range(3)]
    Path("run").mkdir()
    with closing(sqlite3.connect("run/unfinished.sqlite")) as store, store:
        store.execute("PRAGMA journal_mode = WAL")
        store.execute("CREATE TABLE rows (key TEXT PRIMARY KEY, facts TEXT, actions BLOB)")
        rows.append(("settings", json.dumps(settings), None))
        store.executemany("INSERT INTO rows VALUES (?, ?, ?)", rows)
    assert resume("mine.py").summary.loc["mine", "cost"] == approx(2380)
    assert played.count("mine") == plays


PLAYED = []


class Counting:
    def __init__(self, task):
        pass

    def reset(self):
        PLAYED.append(1)

    def act(self, observation):
        return [0]


def leave_room_for(pages, monkeypatch):
    """SQLite then fails as it does on a full disk."""

    def connect(*arguments, **options):
        connection = sqlite3.dbapi2.connect(*arguments, **options)
        connection.execute(f"PRAGMA max_page_count = {pages}")
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect)


def test_a_full_disk_is_named_and_loses_no_finished_episode(tmp_path, monkeypatch):
    plant = shop(frame(20), store=battery())
    leave_room_for(7, monkeypatch)
    with pytest.raises(InputError, match=r"disk is full.*make room"):
        benchmark(plant, [Counting], out=tmp_path)
    assert 1 < len(PLAYED) < 20
    leave_room_for(1000, monkeypatch)
    benchmark(plant, [Counting], out=tmp_path)
    assert len(PLAYED) == 20 + 1


def test_only_a_damaged_journal_is_to_be_removed(tmp_path, monkeypatch):
    leave_room_for(1, monkeypatch)
    with pytest.raises(InputError, match="make room"):
        benchmark(shop(), [], out=tmp_path)
    (tmp_path / "damaged").mkdir()
    (tmp_path / "damaged/unfinished.sqlite").write_text("not a database")
    with pytest.raises(InputError, match="remove it"):
        benchmark(shop(), [], out=tmp_path / "damaged")


def test_a_plant_that_has_become_unbroken_does_not_take_over_its_days():
    interrupt("rule")
    with pytest.raises(InputError, match="unfinished run with other plant and episodes"):
        resume("rule", PLANT.replace(episode_days=None))


def test_finished_runs_are_kept_with_their_days(played):
    series = frame(11, p=[1] * 12 + [3] * 12).drop(index=[*range(24, 48), *range(96, 120)])
    plant = PLANT.replace(series=series, episode_days=None, skip_incomplete_days=True)
    Path("failing.py").write_text(
        FAILING.replace("self.episodes = 0", "self.episodes = task.episode_steps // 48")
    )
    interrupt("rule", plant)
    played.clear()
    resumed = resume("rule", plant).days
    assert played.count("mine") == 0
    assert played.count("failing") == 1
    assert resumed.equals(benchmark(plant, {"mine": "rule", "failing": "failing.py"}).days)
