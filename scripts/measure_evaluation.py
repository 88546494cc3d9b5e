"""Two jobs against one, the cost of an entry's process, and memory over a large competition."""

import sys
import tempfile
import threading
import time
from pathlib import Path

import psutil

from memg_experiments import benchmark, compete

ENTRY = """
class Controller:
    def __init__(self, task):
        self.action = [{}] * len(task.action_names)

    def act(self, observation):
        return self.action
"""


def jobs():
    benchmark("building", [])  # fills the oracle's cache for both runs
    took = []
    for count in (1, 2):
        started = time.perf_counter()
        benchmark("building", ["mpc"], jobs=count)
        took.append(time.perf_counter() - started)
    print(f"a year of MPC: {took[0]:.1f} s, and {took[0] / took[1]:.2f} times as fast on two jobs")


def competition(folder, entries=20, episodes=1000):
    (folder / "entries").mkdir()
    for number in range(entries):
        (folder / f"entries/entry_{number}.py").write_text(ENTRY.format(number / 100))
    stage = f'[[plants]]\nplant = "building"\nprivate_episodes = {episodes}'
    (folder / "cup.toml").write_text(f'format = 1\nsecret = "{"0" * 32}"\n{stage}')
    started, finished = time.perf_counter(), threading.Event()

    def watch():
        while not finished.wait(10):
            resident_mb = psutil.Process().memory_info().rss / 1e6
            print(f"{time.perf_counter() - started:.0f} s: {resident_mb:.0f} MB", flush=True)

    threading.Thread(target=watch, daemon=True).start()
    result = compete(folder / "cup.toml", folder / "entries", folder / "out", progress=True)
    finished.set()
    step_ms = sum(row["decision_ms"] for row in result["entries"].values()) / entries
    print(f"{time.perf_counter() - started:.0f} s in all; an entry's step takes {step_ms:.3f} ms")


if __name__ == "__main__":
    if "competition" in sys.argv:
        with tempfile.TemporaryDirectory() as scratch:
            competition(Path(scratch))
    else:
        jobs()
