"""Overloads: the few training days that have one decide the cost, and would be learned by heart."""

from dataclasses import replace

import numpy as np

from memg_env import MicrogridVectorEnv, Plant
from memg_env.series.episodes import Episodes

LOAD_DEVIATION = 0.15  # of the logarithm of a load's factor


def overloads(plant: Plant) -> bool:
    """Whether idle is fined in a measured training episode, on a plant without outages."""
    task, count = plant.task(), len(plant.episodes("train"))
    if task.network.outages:
        return False
    envs, idle = MicrogridVectorEnv(plant, count), np.zeros((count, len(task.action_names)))
    envs.reset(options={"episode": list(range(count))})
    return any(envs.step(idle)[-1]["penalty_kwh"].any() for _ in range(task.episode_steps))


def with_scaled_loads(plant: Plant, episodes: Episodes, rng: np.random.Generator) -> Episodes:
    """Each episode with a factor on each measured load, so that some exceed all that was seen."""
    network = plant.task().network
    loads = {name for flow in network.flows.values() if flow.fixed for name in flow.max_kw.symbols}
    is_load = [name in loads and name in network.measured for name in episodes.names]
    deviations = LOAD_DEVIATION * np.array(is_load)
    factors = rng.lognormal(0, deviations, (len(episodes), 1, len(is_load)))
    return replace(episodes, values=episodes.values * factors)
