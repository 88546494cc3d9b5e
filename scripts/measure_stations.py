"""How time and memory grow with the number of charging stations."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import typer

from memg_baselines import MPC, Oracle
from memg_baselines.episode import run_episode
from memg_env import MicrogridEnv, MicrogridVectorEnv, Plant, Stations, load_plant
from memg_experiments.studies.timing import batch_steps, env_steps, peak_bytes, seconds, timed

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


def step_us(plant: Plant, count: int) -> float:
    """For each env, in the best of five runs."""
    steps = max(200 // count, 2) * plant.task().episode_steps
    if count == 1:
        trial = timed(env_steps(MicrogridEnv(plant), steps))
    else:
        envs = MicrogridVectorEnv(plant, count, threads=1, autoreset_mode="SameStep")
        trial = timed(batch_steps(envs, steps))
    return 1e6 * min(trial() for _ in range(5))


def mpc_ms(plant: Plant) -> float:
    env = MicrogridEnv(plant, split="test")
    play = partial(run_episode, env, MPC(env.task), options={"episode": 0})
    return 1e3 * min(seconds(play) for _ in range(2)) / env.task.episode_steps


def growth(build: Callable[[], Plant]) -> dict[str, float]:
    peak_mb = peak_bytes(lambda: MicrogridVectorEnv(build(), 64, threads=1).reset(seed=0)) / 1e6
    plant = build()
    solve = partial(Oracle(plant).solve, 0, "test")
    return {
        "load, s": seconds(lambda: MicrogridEnv(build())),
        "peak memory, MB": peak_mb,
        "one env, µs a step": step_us(plant, 1),
        "64 envs, µs a step": step_us(plant, 64),
        "oracle, ms a day": 1e3 * min(seconds(solve) for _ in range(3)),
        "mpc, ms a step": mpc_ms(plant),
    }


def main(few: int = 10, many: int = 100) -> None:
    """Compare the building with few stations and with many."""
    building = load_plant("building")
    MicrogridEnv(building).reset()  # loads the kernel
    for discharge_kw in (0.0, KW):
        table = pd.DataFrame(
            {n: growth(partial(with_stations, building, n, discharge_kw)) for n in (few, many)}
        )
        print(f"With {discharge_kw:g} kW of discharge")
        print(table.assign(growth=table[many] / table[few]).round(1), flush=True)


if __name__ == "__main__":
    typer.run(main)
