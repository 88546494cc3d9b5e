"""The wear that the env books in the home's weeks, beside counting by the `rainflow` package.

python scripts/compare_rainflow.py PYTHON

PYTHON is that of an environment with `rainflow`. That side sees only the battery's levels, and
counts a half cycle as half of a whole one. The cells last 6,000 / depth² cycles.
"""

import argparse
import json
import subprocess

import numpy as np
import pandas as pd

from memg_baselines import Oracle, SelfConsumption
from memg_env import MicrogridEnv, Plant, Wear, load_plant

COUNT = """
import json, sys, rainflow
print(json.dumps([
    (kwh, count, count == 1 or levels[last] < levels[first])
    for levels in json.load(sys.stdin)
    for kwh, _, count, first, last in rainflow.extract_cycles(levels)
]))
"""
CELL_PRICE, FULL_CYCLES, WEEKS = 250, 6000, 8
POINTS = {"3 points": [0.2, 0.5, 1], "5 points": [0.1, 0.25, 0.45, 0.7, 1]}
POINTS["10 points"] = [tenths / 10 for tenths in range(1, 11)]


def life_used(depth: np.ndarray) -> np.ndarray:
    return np.square(depth) / FULL_CYCLES


def home(depths: list[float]) -> Plant:
    points = list(zip(depths, 1 / life_used(np.array(depths)), strict=True))
    wear = Wear(storage="battery", cell_price=CELL_PRICE, cycle_life=points)
    plant = load_plant("home")
    return plant.replace(devices=plant.devices | {"wear": wear}, episode_days=7)


def played(plant: Plant, schedule: str, week: int) -> pd.DataFrame:
    env, rng = MicrogridEnv(plant, split="test"), np.random.default_rng(week)
    observation, _ = env.reset(options={"episode": 6 * week})
    shape = env.task.episode_steps, len(env.task.action_names)
    actions = rng.uniform(-1, 1, shape)
    if schedule == "optimum":
        actions = Oracle(plant).solve(6 * week, split="test").actions
    if schedule == "a full cycle a day":
        actions[:] = np.where(np.arange(len(actions)) % 24 < 12, 1, -1)[:, None]
    if schedule == "small random steps":
        actions /= 4
    inverter = SelfConsumption(env.task) if schedule == "self-consumption" else None
    for action in actions:
        observation = env.step(inverter.act(observation) if inverter else action)[0]
    return env.episode_table()


def errors(python: str, depths: list[float], schedule: str) -> tuple[float, float]:
    """In percent of the counted cost: on the straight segments, and on the smooth curve."""
    plant = home(depths)
    battery = plant.devices["battery"]
    tables = [played(plant, schedule, week) for week in range(WEEKS)]
    levels = [[battery.initial_kwh, *table["battery.energy_kwh"]] for table in tables]
    answer = subprocess.check_output([python, "-c", COUNT], input=json.dumps(levels), text=True)
    kwh, counts, has_fall = np.array(json.loads(answer)).T
    depth, corners = kwh / battery.max_kwh, np.array([0, *depths])
    booked = sum(table["wear.cycling_cost"].sum() for table in tables)
    straight, smooth = (
        CELL_PRICE * battery.max_kwh * used
        for used in (np.interp(depth, corners, life_used(corners)), life_used(depth))
    )
    # With falling half cycles counted in full and rising ones not at all, the two must agree.
    np.testing.assert_allclose(booked, has_fall @ straight, rtol=1e-9)
    return 100 * (booked / (counts @ straight) - 1), 100 * (booked / (counts @ smooth) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    python = parser.parse_args().python
    schedules = [
        "optimum",
        "self-consumption",
        "a full cycle a day",
        "random",
        "small random steps",
    ]
    print("Percent above the counted cost, on the same segments / on the smooth curve")
    for schedule in schedules:
        found = {name: errors(python, depths, schedule) for name, depths in POINTS.items()}
        cells = (f"{name}: {same:+.1f} / {smooth:+.1f}" for name, (same, smooth) in found.items())
        print(f"{schedule:20}", *cells, sep="   ", flush=True)


if __name__ == "__main__":
    main()
