"""Print the table in docs/hubs.md: step time and memory at 3 and 30 hubs, beside the building."""

import time
import tracemalloc

import pandas as pd

from memg_env import Load, MicrogridVectorEnv, Plant, load_plant

ENVS = 64


def more_hubs(copies: int) -> Plant:
    """Copies of the three hubs on all the feeder's buses, with lines as much stronger."""
    plant = load_plant("hubs")
    hubs = {}
    for copy in range(copies):
        for name, hub in plant.hubs.items():
            loads = {
                n: d.replace(scale=1 - copy / 50)
                for n, d in hub.devices.items()
                if isinstance(d, Load)
            }
            hubs[f"{name}_{copy}"] = hub.replace(bus=hub.bus - copy, devices=hub.devices | loads)
    lines = [line.replace(max_kw=line.max_kw * copies) for line in plant.feeder.lines]
    return plant.replace(
        hubs=hubs, feeder=plant.feeder.replace(kv=plant.feeder.kv * copies**0.5, lines=lines)
    )


def prepare(plant: Plant) -> tuple[MicrogridVectorEnv, float]:
    MicrogridVectorEnv(plant)  # so that what all envs share is not counted below
    sizes = []
    for count in (1, ENVS + 1):
        tracemalloc.start()
        envs = MicrogridVectorEnv(plant, count)
        sizes.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    return envs, (sizes[1] - sizes[0]) / ENVS / 1e3


def step_microseconds(envs: MicrogridVectorEnv) -> float:
    actions = [envs.action_space.sample() for _ in range(24)]
    started = time.perf_counter()
    envs.reset()
    for action in actions:
        envs.step(action)
    return (time.perf_counter() - started) / (24 * envs.num_envs) * 1e6


if __name__ == "__main__":
    plants = {"building": load_plant("building"), "3 hubs": more_hubs(1), "30 hubs": more_hubs(10)}
    prepared = {name: prepare(plant) for name, plant in plants.items()}
    times = pd.DataFrame(
        {n: step_microseconds(e) for n, (e, _) in prepared.items()} for _ in range(9)
    )
    memory = {name: kb for name, (_, kb) in prepared.items()}
    print(pd.DataFrame({"µs a step": times.median(), "kB an env": memory}).round(1))
