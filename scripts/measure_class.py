"""A class's final: 30 entries on 200 private days of the building, on two cores.

It is played confined, then unconfined, and then confined beside four busy processes. The script
prints the times, and fails if the ranks or scores differ.

    python scripts/measure_class.py [--entries 30] [--episodes 200]
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import typer

ENTRY = """
import time

class Controller:
    def __init__(self, task):
        self.task = task

    def act(self, observation):
        now = self.task.decode(observation)
        until = time.process_time() + {thinking_s} * (now.hour == 0)
        while time.process_time() < until:
            pass
        if now.hour < 8:
            return self.task.request(now, {{"battery.charge": {charge_kw}}})
        return self.task.request(now, {{"battery.discharge": 20 * (17 <= now.hour < 20)}})
"""
RULES = """
format = 3
secret = "0123456789abcdef0123456789abcdef"
plants = [{{ plant = "building", private_episodes = {episodes} }}]
limits = {{ step_s = {step_s}, budget_s = 1200 }}
"""


def write_class(folder, entries, episodes, thinking_s=0.1):
    """The first entry thinks for 40% of the step limit once a day."""
    (folder / "entries").mkdir()
    for number in range(entries):
        code = ENTRY.format(thinking_s=thinking_s * (number == 0), charge_kw=5 * number / entries)
        (folder / f"entries/student_{number}.py").write_text(code)
    (folder / "cup.toml").write_text(RULES.format(episodes=episodes, step_s=thinking_s / 0.4))


@contextmanager
def busy(count):
    spinners = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for spinner in spinners:
            spinner.kill()
            spinner.wait()


def cpu_s():
    """Of all processes below this one that have been waited for, the sandboxes' included."""
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def final(folder, name, *flags):
    command = [sys.executable, "-m", "memg_experiments", "compete", "cup.toml", "--json", *flags]
    command += ["--entries", "entries", "--out", name, "--jobs", "2"]
    environment = os.environ | {"MEMG_CACHE_DIR": str(folder / f"cache-{name}")}
    started, used = time.perf_counter(), cpu_s()
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    rows = json.loads(run.stdout)["entries"]
    faults = sum(row["faults"] for row in rows.values())
    took = time.perf_counter() - started
    print(f"{name}: {took:.0f} s, {cpu_s() - used:.0f} s of CPU time, {faults} faults", flush=True)
    return {entry: (row["rank"], row["score"]) for entry, row in rows.items()}


def main(entries: int = 30, episodes: int = 200):
    """Time a class's final: confined, unconfined, and confined on a busy machine."""
    with tempfile.TemporaryDirectory() as name:
        write_class(folder := Path(name), entries, episodes)
        boards = [final(folder, "confined"), final(folder, "unconfined", "--trust-entries")]
        with busy(4):
            boards.append(final(folder, "loaded"))
    if not boards[0] == boards[1] == boards[2]:
        sys.exit("The ranks or scores differ.")
    print("The ranks and scores are the same.")


if __name__ == "__main__":
    typer.run(main)
