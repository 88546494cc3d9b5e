"""How time grows with the plant, the episode's length and the size of an imported file."""

import statistics
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from memg_baselines import Oracle
from memg_env import MicrogridVectorEnv, import_series, load_plant

BUILDING = load_plant("building")


def seconds(work):
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def stepper(plant):
    """A week of random steps in a batch of 256, resets included."""
    envs = MicrogridVectorEnv(plant, 256, autoreset_mode="SameStep")
    envs.reset(seed=0)
    actions = np.random.default_rng(0).uniform(-1, 1, (168, *envs.action_space.shape))
    return lambda: [envs.step(action) is None for action in actions]


def plants():
    names = ("building", "market", "park", "power-to-gas", "community", "hubs")
    trials = {name: stepper(name) for name in names}
    trials["building, a week"] = stepper(BUILDING.replace(episode_days=7))
    rounds = [{name: seconds(trial) for name, trial in trials.items()} for _ in range(7)]
    for name in trials:
        ratio = statistics.median(each["building"] / each[name] for each in rounds)
        print(f"{name}: {ratio:.2f} of the building's steps a second")


def oracle():
    for days in (1, 7, 30):
        plant = BUILDING.replace(episode_days=days)
        solver, count = Oracle(plant), len(plant.episodes("test"))
        episodes = np.linspace(0, count - 1, min(count, 6)).astype(int).tolist()
        times = [seconds(partial(solver.solve, episode)) for episode in episodes]
        first, later = 1e3 * times[0], 1e3 * statistics.median(times[1:])
        print(f"oracle, {days} days: first solve {first:.0f} ms, later ones {later:.0f} ms")


def importing():
    for years in (1, 10):
        stamps = pd.date_range("2012", periods=years * 35_040, freq="15min", tz="Europe/Berlin")
        kwh = np.random.default_rng(0).random(len(stamps)).round(3)
        table = pd.DataFrame({"time": stamps.strftime("%d.%m.%Y %H:%M"), "kWh": kwh})
        with tempfile.TemporaryDirectory() as folder:
            table.to_csv(path := Path(folder, "meter.csv"), sep=";", decimal=",", index=False)
            read = partial(import_series, path, {"load": "kWh"}, timezone="Europe/Berlin")
            took = seconds(read)
            tracemalloc.start()
            read()
            peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        print(f"import, {years} years: {took:.2f} s, {peak_mb:.0f} MB")


if __name__ == "__main__":
    plants()
    oracle()
    importing()
