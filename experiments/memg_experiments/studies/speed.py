"""How fast the env and the oracle are, as ratios to references timed in the same run."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import psutil

from memg_baselines import Oracle
from memg_env import Plant
from memg_env.utils.processes import call_in_fresh_process
from memg_experiments.evaluation.job import spread_episodes
from memg_experiments.studies.timing import Work, batch_steps, env_steps, take_turns, timed
from memg_experiments.utils.progress import progress_bar

ENV_ID = "memg/Plant-v0"
BATCH_ENVS = 1024
ROUNDS = 5
MEMORY_STEPS = 1_000_000
COMPARISONS = (
    ("env", "pendulum"),
    ("env", "cartpole"),
    ("batch", "vector_cartpole"),
    ("oracle", "fresh_milp"),
)


def measure_speed(plant: Plant, *, effort: float = 1.0, progress: bool = False) -> dict[str, Any]:
    """The median rates of several rounds. They are in wall time, as the batch uses threads."""
    steps = round(20_000 * effort)
    calls = max(round(250 * effort), 1)
    daily = plant.in_cycles() if plant.is_unbroken else plant  # Pyomo takes minutes for a year
    episodes = spread_episodes(len(daily.episodes("test")), max(round(6 * effort), 1), seed=0)
    oracle = Oracle(daily)
    works = {
        "env": env_steps(gym.make(ENV_ID, plant=plant), steps),
        "pendulum": env_steps(gym.make("Pendulum-v1"), steps),
        "cartpole": env_steps(gym.make("CartPole-v1"), steps),
        "batch": batch_steps(gym.make_vec(ENV_ID, BATCH_ENVS, plant=plant), calls),
        "vector_cartpole": batch_steps(gym.make_vec("CartPole-v1", BATCH_ENVS), 4 * calls),
        "oracle": _solves(lambda: oracle, episodes),
        "fresh_milp": _solves(lambda: Oracle(daily, solver="highs"), episodes),
    }
    trials = {name: timed(work, time.perf_counter) for name, work in works.items()}
    with progress_bar("Trials", (ROUNDS + 1) * len(trials) + 1, show=progress) as advance:
        rate = 1 / take_turns(trials, ROUNDS, advance).median()
        # A process of its own has not yet paid for anything that the batch needs.
        memory = call_in_fresh_process(
            partial(_memory_mb, plant.fields, round(MEMORY_STEPS * effort))
        )
        advance(1)
    return {
        "plant": plant.name,
        "per_second": rate.to_dict(),
        "ratios": {f"{a}_to_{b}": float(rate[a] / rate[b]) for a, b in COMPARISONS},
        "memory_mb": memory,
    }


def _solves(oracle: Callable[[], Oracle], episodes: list[int]) -> Work:
    return lambda: len([oracle().solve(episode, "test").cost for episode in episodes])


def _memory_mb(fields: dict[str, Any], steps: int) -> dict[str, float]:
    """What a batch takes, and how much it and a single env grow over `steps` steps."""

    def resident_mb() -> float:
        return psutil.Process().memory_info().rss / 1e6

    imported = resident_mb()
    plant = Plant(**fields)
    two_episodes = 2 * plant.task().episode_steps + 2
    batch = batch_steps(gym.make_vec(ENV_ID, BATCH_ENVS, plant=plant), two_episodes)
    batch()
    figures = {"batch": resident_mb() - imported}
    single = env_steps(gym.make(ENV_ID, plant=plant), two_episodes)
    single()
    for name, work in (("batch_growth", batch), ("env_growth", single)):
        before, done = resident_mb(), 0
        while done < steps:
            done += work()
        figures[name] = resident_mb() - before
    return figures
