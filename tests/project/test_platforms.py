"""Other systems' rules, other scripts' letters, and a full disk."""

import io
import json
import sqlite3
import subprocess
import sys
from types import SimpleNamespace

import pytest

from memg_env import InputError
from memg_env.plant.file import plant_files
from memg_env.utils import processes
from memg_env.utils.files import write_files
from memg_env.utils.text import shell_quote
from memg_experiments import benchmark, compete
from memg_experiments.cli import main
from plants import battery, frame, shop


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


@pytest.mark.parametrize("command", [["check"], ["solve"], ["solve", "--json"]])
def test_a_name_that_the_stream_cannot_encode_is_escaped(command, tmp_path, monkeypatch):
    write_files(tmp_path, plant_files(shop(fields={"name": "工厂é"}, 电池=battery()), "plant"))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252"))
    with pytest.raises(SystemExit) as ending:
        main([*command, "plant.toml"])
    sys.stdout.flush()
    printed = sys.stdout.buffer.getvalue().decode("cp1252")
    assert ending.value.code == 0
    if "--json" in command:
        assert json.loads(printed)["plant"] == "工厂é"
    else:
        assert r"\u5de5\u5382é" in printed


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


@pytest.mark.parametrize(
    ("word", "on_windows", "elsewhere"),
    [
        ("results/run-1", "results/run-1", "results/run-1"),
        (r"C:\runs", r"C:\runs", r"'C:\runs'"),
        ("tsam>=4.0", '"tsam>=4.0"', "'tsam>=4.0'"),
        ('my 5" run\\', '"my 5"" run\\\\"', "'my 5\" run\\'"),
    ],
)
def test_a_hint_is_quoted_for_the_platforms_shell(word, on_windows, elsewhere, monkeypatch):
    for platform, quoted in ("win32", on_windows), ("linux", elsewhere):
        monkeypatch.setattr(sys, "platform", platform)
        assert shell_quote(word) == quoted


def test_windows_takes_more_jobs_than_it_can_wait_for(monkeypatch):
    monkeypatch.setattr(processes, "ProcessPoolExecutor", lambda count, *_: count)
    monkeypatch.setattr(processes, "sys", SimpleNamespace(platform="win32"))
    assert processes.fresh_processes(64) == 61  # Python's executor refuses more


# As on Windows, where a process keeps the id of a parent that has died.
ORPHANING = """
import os, sys
from memg_env.utils.processes import fresh_processes

parent = os.getpid()
pool = fresh_processes(1, lambda: setattr(os, "getppid", lambda: parent))
print(pool.submit(os.getpid).result(), flush=True)
sys.stdin.read()
"""


def test_a_worker_ends_with_its_killed_parent():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", ORPHANING], **pipes) as parent:
        assert int(parent.stdout.readline()) != parent.pid
        parent.kill()
        assert parent.stdout.read() == b""  # which waits until the worker has closed it too
