"""How fast the env and the oracle are, as ratios to references timed in the same run."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle, islice
from typing import Any

import gymnasium
import psutil

from memg_baselines import Oracle
from memg_env import Plant
from memg_experiments.evaluation.job import spread_episodes
from memg_experiments.utils.processes import call_in_fresh_process
from memg_experiments.utils.progress import progress_bar

BATCH_ENVS = 1024
ROUNDS = 5
MEMORY_STEPS = 1_000_000

Trial = Callable[[], int]  # does some work, and says how much


def measure_speed(plant: Plant, *, effort: float = 1.0, progress: bool = False) -> dict[str, Any]:
    """Rounds of all trials alternate, and each keeps its median. Actions are random."""
    steps, batch_steps = round(20_000 * effort), max(round(250 * effort), 1)
    oracle = Oracle(plant)
    episodes = spread_episodes(len(plant.episodes("test")), max(round(6 * effort), 1), seed=0)
    trials = {
        "env": _env_trial("memg/Plant-v0", steps, plant=plant),
        "pendulum": _env_trial("Pendulum-v1", steps),
        "cartpole": _env_trial("CartPole-v1", steps),
        "batch": _batch_trial("memg/Plant-v0", batch_steps, plant=plant),
        "vector_cartpole": _batch_trial("CartPole-v1", 4 * batch_steps),
        "oracle": _oracle_trial(lambda: oracle, episodes),
        "fresh_milp": _oracle_trial(lambda: Oracle(plant, solver="highs"), episodes),
    }
    rates: dict[str, list[float]] = {name: [] for name in trials}
    with progress_bar("Trials", (ROUNDS + 1) * len(trials) + 1, show=progress) as advance:
        for name, trial in islice(cycle(trials.items()), (ROUNDS + 1) * len(trials)):
            started = time.perf_counter()
            rates[name].append(trial() / (time.perf_counter() - started))
            advance(1)
        # A process of its own has not yet paid for anything that the batch needs.
        memory = call_in_fresh_process(
            partial(_memory_mb, plant.fields, round(MEMORY_STEPS * effort))
        )
        advance(1)
    rate = {name: statistics.median(found[1:]) for name, found in rates.items()}  # [0] warms up
    pairs = [
        ("env", "pendulum"),
        ("env", "cartpole"),
        ("batch", "vector_cartpole"),
        ("oracle", "fresh_milp"),
    ]
    return {
        "plant": plant.name,
        "per_second": rate,
        "ratios": {f"{ours}_to_{theirs}": rate[ours] / rate[theirs] for ours, theirs in pairs},
        "memory_mb": memory,
    }


def _env_trial(env_id: str, steps: int, **options: Any) -> Trial:
    env = gymnasium.make(env_id, **options)
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(1009)]

    def trial() -> int:
        for action in islice(cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return trial


def _batch_trial(env_id: str, steps: int, **options: Any) -> Trial:
    envs = gymnasium.make_vec(env_id, BATCH_ENVS, **options)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(31)]

    def trial() -> int:
        # After each of its ends, a call only resets our batch. It takes time but is no step.
        ends = (envs.step(action)[2] for action in islice(cycle(actions), steps))
        return BATCH_ENVS * (steps - sum(bool(ended[0] and ended.all()) for ended in ends))

    return trial


def _oracle_trial(oracle: Callable[[], Oracle], episodes: list[int]) -> Trial:
    return lambda: len([oracle().solve(episode, "test").cost for episode in episodes])


def _memory_mb(fields: dict[str, Any], steps: int) -> dict[str, float]:
    def resident_mb() -> float:
        return psutil.Process().memory_info().rss / 1e6

    imported = resident_mb()
    plant = Plant(**fields)
    two_episodes = 2 * plant.task().episode_steps + 2
    batch = _batch_trial("memg/Plant-v0", two_episodes, plant=plant)
    batch()
    figures = {"batch": resident_mb() - imported}
    single = _env_trial("memg/Plant-v0", two_episodes, plant=plant)
    single()
    for name, trial in (("batch_growth", batch), ("env_growth", single)):
        before, done = resident_mb(), 0
        while done < steps:
            done += trial()
        figures[name] = resident_mb() - before
    return figures
