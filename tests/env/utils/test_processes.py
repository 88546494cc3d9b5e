"""Worker processes, also under Windows' rules."""

import subprocess
import sys
from types import SimpleNamespace

from memg_env.utils import processes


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
