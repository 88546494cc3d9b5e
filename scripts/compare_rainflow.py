"""The wear that the env books, beside rainflow counting by the `rainflow` package.

python scripts/compare_rainflow.py PYTHON

PYTHON is that of an environment with `rainflow`. That side sees only the battery's levels, and
counts a half cycle as half of a whole one. The cells last 3,000 / depth² cycles.
"""

import argparse
import json
import subprocess

import numpy as np
import pandas as pd

from memg_baselines import Oracle, SelfConsumption
from memg_env import MicrogridEnv, Plant, Wear, load_plant

COUNT = "import json, sys, rainflow; print(json.dumps([*map(rainflow.count_cycles, json.load(sys.stdin))]))"  # noqa: E501
CELL_PRICE, FULL_CYCLES, WEEKS = 600, 3000, 8
POINTS = {"3 points": [0.2, 0.5, 1], "5 points": [0.1, 0.25, 0.45, 0.7, 1]}
POINTS["10 points"] = [tenths / 10 for tenths in range(1, 11)]


def life_used(depth: np.ndarray) -> np.ndarray:
    return np.square(depth) / FULL_CYCLES


def building(depths: list[float]) -> Plant:
    """In weeks, with a battery that has no standing loss and no other price."""
    plant = load_plant("building")
    battery = plant.devices["battery"].replace(loss_per_hour=0, throughput_price=0)
    points = list(zip(depths, 1 / life_used(np.array(depths)), strict=True))
    wear = Wear(storage="battery", cell_price=CELL_PRICE, cycle_life=points)
    return plant.replace(devices=plant.devices | {"battery": battery, "wear": wear}, episode_days=7)


def played(plant: Plant, schedule: str, week: int) -> pd.DataFrame:
    env, rng = MicrogridEnv(plant, split="test"), np.random.default_rng(week)
    observation, _ = env.reset(options={"episode": 6 * week})
    shape = env.task.episode_steps, len(env.task.action_names)
    actions = rng.uniform(-1, 1, shape)
    if schedule == "optimum":
        actions = Oracle(plant, split="test").solve(6 * week).actions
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
    plant = building(depths)
    battery = plant.devices["battery"]
    tables = [played(plant, schedule, week) for week in range(WEEKS)]
    levels = [[battery.initial_kwh, *table["battery.energy_kwh"]] for table in tables]
    answer = subprocess.check_output([python, "-c", COUNT], input=json.dumps(levels), text=True)
    kwh, counts = np.concatenate(json.loads(answer)).T
    depth, corners = kwh / battery.max_kwh, np.array([0, *depths])
    booked = sum(table["wear.cycling_cost"].sum() for table in tables)
    straight, smooth = (
        CELL_PRICE * battery.max_kwh * counts @ used
        for used in (np.interp(depth, corners, life_used(corners)), life_used(depth))
    )
    return 100 * (booked / straight - 1), 100 * (booked / smooth - 1)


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
