"""The speed of a batch over several plants, beside that of a batch of one. It needs `campus`."""

import time

import numpy as np

from memg_env import MicrogridVectorEnv, Plant, load_plant
from memg_env.plant.file import Plants

REPEATS = 7


def sized(plant: Plant, factor: float) -> Plant:
    battery = plant.devices["battery"]
    names = ("min_kwh", "max_kwh", "initial_kwh", "max_charge_kw", "max_discharge_kw")
    larger = battery.replace(**{name: factor * getattr(battery, name) for name in names})
    return plant.replace(devices=plant.devices | {"battery": larger})


def steps_a_second(batches: list[Plants], count: int) -> list[float]:
    """In CPU time on one thread, resets included. The batches take turns, and the best counts."""
    envs = [MicrogridVectorEnv(plants, count, threads=1) for plants in batches]
    actions = np.random.default_rng(0).uniform(-1, 1, (50, *envs[0].action_space.shape))
    seconds = np.zeros((REPEATS, len(envs)))
    for repeat, place in np.ndindex(seconds.shape):
        envs[place].reset(seed=repeat)
        started = time.process_time()
        for action in actions:
            envs[place].step(action)
        seconds[repeat, place] = time.process_time() - started
    return list(count * len(actions) / seconds.min(axis=0))


if __name__ == "__main__":
    building = load_plant("building")
    sizes = [sized(building, factor) for factor in np.linspace(0.5, 2, 64).tolist()]
    cases = {"8 sites": ["campus/b0", "campus/training"], "64 sizes": [building, sizes]}
    for name, batches in cases.items():
        for count in 64, 1024, 4096:
            one, several = steps_a_second(batches, count)
            print(f"{name}, {count} envs: {several:,.0f} steps/s, {several / one:.2f} of one plant")
