"""The waits that a user feels, in wall time."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import typer

from memg_experiments import benchmark
from memg_experiments.studies.timing import median_and_range, seconds, take_turns

FIRST_STEP = """
import gymnasium as gym
env = gym.make("memg_env:memg/Building-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
"""
COMPILING = "The first step ever, with compiling"
WAITS = {
    COMPILING: ["-c", FIRST_STEP],
    "A later process's first step": ["-c", FIRST_STEP],
    "memg solve building": ["-m", "memg_experiments", "solve", "building"],
    "memg benchmark": ["-m", "memg_experiments", "benchmark"],
}

app = typer.Typer(help=__doc__, add_completion=False)


def process_seconds(wait):
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"MEMG_CACHE_DIR": folder}  # no optimum is known yet
        if wait == COMPILING:
            environment["NUMBA_CACHE_DIR"] = folder
        options = {"cwd": folder, "env": environment, "check": True, "capture_output": True}
        run = partial(subprocess.run, [sys.executable, *WAITS[wait]], **options)
        return seconds(run, time.perf_counter)


@app.command()
def processes(rounds: int = 7, only: str = ""):
    """The seconds of whole processes; with --only, of those whose name has that word."""
    trials = {wait: partial(process_seconds, wait) for wait in WAITS if only in wait}
    for wait, times in take_turns(trials, rounds).items():
        print(f"{wait}: {median_and_range(times)} s")


@app.command()
def evaluation(episodes: int | None = None):
    """A year of MPC on the building, with one job and with two."""
    run = partial(benchmark, "building", episodes=episodes)
    run([])  # fills the oracle's cache for both
    one, two = (seconds(partial(run, ["mpc"], jobs=jobs), time.perf_counter) for jobs in (1, 2))
    print(f"MPC: {one:.1f} s, and {one / two:.2f} times as fast on two jobs")


if __name__ == "__main__":
    app()
