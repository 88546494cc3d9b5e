"""How time and memory grow with an episode, an imported file, and a plant's devices and hubs."""

import statistics
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import typer

from memg_baselines import Oracle
from memg_env import Load, MicrogridEnv, MicrogridVectorEnv, import_series, load_plant
from memg_experiments.studies.timing import (
    batch_steps,
    median_and_range,
    peak_bytes,
    seconds,
    take_turns,
    timed,
)

HUB_ENVS = 64

app = typer.Typer(help=__doc__, add_completion=False)


@app.command()
def oracle():
    """The building's first solve and later ones, for a day, a week and 30 days."""
    for days in (1, 7, 30):
        plant = load_plant("building").replace(episode_days=days)
        solver, count = Oracle(plant), len(plant.episodes("test"))
        episodes = np.linspace(0, count - 1, min(count, 6)).astype(int).tolist()
        first, *later = (1e3 * seconds(partial(solver.solve, k, "test")) for k in episodes)
        print(f"{days} days: first {first:.0f} ms, later ones {statistics.median(later):.0f} ms")


@app.command("import")
def importing(most_years: int = 10):
    """Importing a meter's quarter hours, as a German utility writes them."""
    for years in (1, most_years):
        stamps = pd.date_range("2012", periods=years * 35_040, freq="15min", tz="Europe/Berlin")
        kwh = np.random.default_rng(0).random(len(stamps)).round(3)
        table = pd.DataFrame({"time": stamps.strftime("%d.%m.%Y %H:%M"), "kWh": kwh})
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "meter.csv")
            table.to_csv(path, sep=";", decimal=",", index=False)
            read = partial(import_series, path, {"load": "kWh"}, timezone="Europe/Berlin")
            print(f"{years} years: {seconds(read):.2f} s, {peak_bytes(read) / 1e6:.0f} MB")


def build_env(building, device_count):
    """The building, filled up with pairs of a load and a store."""
    devices = dict(building.devices)
    for k in range((device_count - len(devices)) // 2):
        devices[f"load_{k}"] = Load(carrier="electricity", demand_kw=0.01)
        devices[f"store_{k}"] = building.devices["battery"]
    return MicrogridEnv(building.replace(devices=devices))


@app.command()
def devices(count: int = 2000, rounds: int = 7):
    """Building an env of `count` devices, against one of a quarter as many."""
    build = partial(build_env, load_plant("building"))
    counts = {"large": count, "small": count // 4}
    times = take_turns({n: partial(seconds, partial(build, k)) for n, k in counts.items()}, rounds)
    ratio = median_and_range(times["large"] / times["small"])
    print(f"{count:,} devices: {times['large'].median():.2f} s, {ratio} times {count // 4:,}")


def more_hubs(copies):
    """Copies of the three hubs on all the feeder's buses, with lines as much stronger."""
    plant, copied = load_plant("0.2/hubs"), {}
    for copy in range(copies):
        for name, hub in plant.hubs.items():
            loads = {
                own: device.replace(scale=1 - copy / 50)
                for own, device in hub.devices.items()
                if isinstance(device, Load)
            }
            copied[f"{name}_{copy}"] = hub.replace(bus=hub.bus - copy, devices=hub.devices | loads)
    lines = [line.replace(max_kw=line.max_kw * copies) for line in plant.feeder.lines]
    feeder = plant.feeder.replace(kv=plant.feeder.kv * copies**0.5, lines=lines)
    return plant.replace(hubs=copied, feeder=feeder)


def held_bytes(plant, count):
    tracemalloc.start()
    _envs = MicrogridVectorEnv(plant, count)
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return held


def kb_an_env(plant):
    """What further envs add to a batch, so that what all of them share is not counted."""
    return (held_bytes(plant, 1 + HUB_ENVS) - held_bytes(plant, 1)) / HUB_ENVS / 1e3


@app.command()
def hubs(rounds: int = 9):
    """The time of a step and the memory of an env, with 3 hubs and with 30."""
    plants = {"3 hubs": more_hubs(1), "30 hubs": more_hubs(10)}
    trials = {}
    for name, plant in plants.items():
        envs = MicrogridVectorEnv(plant, HUB_ENVS, autoreset_mode="SameStep")
        trials[name] = timed(batch_steps(envs, 24), time.perf_counter)
    times = take_turns(trials, rounds)
    for name, plant in plants.items():
        step_us = 1e6 * times[name].median()
        print(f"{name}: {step_us:.1f} µs a step, {kb_an_env(plant):.1f} kB an env")
    print("ratio of the times:", median_and_range(times["30 hubs"] / times["3 hubs"]))


if __name__ == "__main__":
    app()
