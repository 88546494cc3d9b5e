"""How time and memory grow with the number of charging stations.

python scripts/measure_stations.py
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from memg_baselines import MPC, Oracle
from memg_env import MicrogridEnv, MicrogridVectorEnv, Plant, Stations, load_plant

KW = 7.0
SHARED_KW = 2.0  # for each station, so that the shared limit binds on most mornings


def with_stations(building: Plant, count: int, discharge_kw: float) -> Plant:
    """Each station has a car on most days, from the morning to the afternoon."""
    rng = np.random.default_rng(0)
    days = pd.DatetimeIndex(building.days.wall_clock[:, 12]).normalize().repeat(count)
    log = pd.DataFrame(
        {
            "station": np.arange(len(days)) % count,
            "arrival": days + pd.to_timedelta(rng.integers(420, 660, len(days)), "min"),
            "departure": days + pd.to_timedelta(rng.integers(840, 1140, len(days)), "min"),
            "energy_kwh": rng.uniform(4, 20, len(days)),
        }
    ).sample(frac=0.8, random_state=0)
    cars = Stations(
        carrier="electricity",
        sessions=log,
        max_kw=KW,
        shared_max_kw=SHARED_KW * count,
        missing_price=2,
        max_discharge_kw=discharge_kw,
        round_trip_efficiency=0.85 if discharge_kw else None,
    )
    grid = building.devices["grid"].replace(max_kw=1000)
    return building.replace(devices=building.devices | {"cars": cars, "grid": grid})


def cpu_s(work: Callable[[], object], repeats: int = 1) -> float:
    """The least of several runs."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def step_us(plant: Plant, envs: int) -> float:
    """For each env, with random actions and with the resets."""
    env = MicrogridVectorEnv(plant, envs, threads=1) if envs > 1 else MicrogridEnv(plant)
    shape = plant.task().episode_steps, *env.action_space.shape
    actions = np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)
    episodes = max(200 // envs, 2)

    def play() -> None:
        for _ in range(episodes):
            env.reset()
            for action in actions:
                env.step(action)

    env.reset(seed=0)
    return 1e6 * cpu_s(play, 5) / (episodes * len(actions) * envs)


def mpc_ms(plant: Plant) -> float:
    env = MicrogridEnv(plant, split="test")
    controller = MPC(env.task)

    def play() -> None:
        observation, _ = env.reset(options={"episode": 0})
        for _ in range(env.task.episode_steps):
            observation, *_ = env.step(controller.act(observation))

    return 1e3 * cpu_s(play, 2) / env.task.episode_steps


def growth(build: Callable[[], Plant]) -> dict[str, float]:
    tracemalloc.start()
    env = MicrogridVectorEnv(build(), 64, threads=1)
    env.reset(seed=0)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    oracle = Oracle(plant := build())
    return {
        "load, s": cpu_s(lambda: MicrogridEnv(build())),
        "peak memory, MB": peak_mb,
        "one env, µs a step": step_us(plant, 1),
        "64 envs, µs a step": step_us(plant, 64),
        "oracle, ms a day": 1e3 * cpu_s(lambda: oracle.solve(0, "test"), 3),
        "mpc, ms a step": mpc_ms(plant),
    }


def main() -> None:
    building = load_plant("building")
    MicrogridEnv(building).reset()  # loads the kernel
    for discharge_kw in (0.0, KW):
        table = pd.DataFrame(
            {n: growth(partial(with_stations, building, n, discharge_kw)) for n in (10, 100)}
        )
        print(f"With {discharge_kw:g} kW of discharge")
        print(table.assign(growth=table[100] / table[10]).round(1), flush=True)


if __name__ == "__main__":
    main()
