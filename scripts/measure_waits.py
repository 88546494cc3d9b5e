"""The waits that a user feels, beside those of another release, in alternating rounds.

python scripts/measure_waits.py PYTHON [--rounds 7] [--only WORD]

PYTHON is that of an environment with the other release. Each wait is a whole process's.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time

FIRST_STEP = """
import gymnasium as gym
env = gym.make("memg_env:memg/Building-v0")
env.reset(seed=0)
env.step(env.action_space.sample())
"""
# Prints the seconds for 2,000 devices, and for 500.
LARGE_PLANTS = """
import time
from memg_env import Load, MicrogridEnv, load_plant
building = load_plant("building")
MicrogridEnv(building)
for count in (2000, 500):
    started, devices = time.perf_counter(), dict(building.devices)
    for k in range((count - len(devices)) // 2):
        devices[f"load_{k}"] = Load(carrier="electricity", demand_kw=0.01)
        devices[f"store_{k}"] = building.devices["battery"]
    MicrogridEnv(building.replace(devices=devices))
    print(time.perf_counter() - started)
"""
COMPILING = "The first step ever, with compiling"
WAITS = {
    COMPILING: ["-c", FIRST_STEP],
    "A later process's first step": ["-c", FIRST_STEP],
    "memg solve building": ["-m", "memg_experiments", "solve", "building"],
    "memg benchmark": ["-m", "memg_experiments", "benchmark"],
}


def seconds(python, wait):
    with tempfile.TemporaryDirectory() as folder:
        cache = {"MEMG_CACHE_DIR": folder}  # no optimum is known yet
        cache |= {"NUMBA_CACHE_DIR": folder} if wait == COMPILING else {}
        command, started = [python, *WAITS[wait]], time.perf_counter()
        subprocess.run(command, cwd=folder, env=os.environ | cache, check=True, capture_output=True)
        return time.perf_counter() - started


def large_plants(python):
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output([python, "-c", LARGE_PLANTS], cwd=folder)
    return tuple(map(float, printed.split()))


def report(name, pairs):
    first, second = map(statistics.median, zip(*pairs, strict=True))
    ratios = sorted(a / b for a, b in pairs)
    spread = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
    print(f"{name}: {first:.2f} s against {second:.2f} s, a ratio of {spread}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--only", default="", help="a word of the measurement's name")
    options = parser.parse_args()
    rounds, pythons = range(options.rounds), (sys.executable, options.python)
    for python in pythons:  # fill the caches
        seconds(python, "memg solve building")
        if options.only in "memg benchmark":
            seconds(python, "memg benchmark")
    for wait in (wait for wait in WAITS if options.only in wait):
        report(wait, [[seconds(python, wait) for python in pythons] for _ in rounds])
    for whose, python in zip(("Our", "Their"), pythons, strict=True):
        if options.only in (name := f"{whose} env of 2,000 devices, against 500"):
            report(name, [large_plants(python) for _ in rounds])
