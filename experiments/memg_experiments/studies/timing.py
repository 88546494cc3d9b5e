"""The timing harness of `memg speed` and of the project's measuring scripts.

A machine's speed drifts with its load. So the trials that are compared take turns, round by round,
and a ratio is formed within each round.
"""

import time
import tracemalloc
from collections.abc import Callable, Mapping
from itertools import cycle, islice
from typing import Any

import gymnasium
import pandas as pd
from gymnasium.vector import AutoresetMode, VectorEnv

Clock = Callable[[], float]
Work = Callable[[], int]  # does some units of work, such as steps, and returns their number
Trial = Callable[[], float]  # returns the seconds that a unit took

# Actions are drawn beforehand. These counts are primes, so that no two episodes get the same ones.
ENV_ACTIONS, BATCH_ACTIONS = 1009, 31


def seconds(call: Callable[[], object], clock: Clock = time.process_time) -> float:
    """How long a call takes; by default in CPU time."""
    started = clock()
    call()
    return clock() - started


def timed(work: Work, clock: Clock = time.process_time) -> Trial:
    def trial() -> float:
        started = clock()
        units = work()
        return (clock() - started) / units

    return trial


def take_turns(
    trials: Mapping[str, Trial], rounds: int, advance: Callable[[int], None] = lambda _: None
) -> pd.DataFrame:
    """The seconds a unit, with a row for each round. A further round before them warms up."""
    results: dict[str, list[float]] = {name: [] for name in trials}
    for _ in range(1 + rounds):
        for name, trial in trials.items():
            results[name].append(trial())
            advance(1)
    return pd.DataFrame(results).iloc[1:]


def median_and_range(values: pd.Series) -> str:
    return f"{values.median():.2f} ({values.min():.2f} to {values.max():.2f})"


def peak_bytes(call: Callable[[], object]) -> int:
    """The most memory that Python and numpy hold for a call at any one time."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def env_steps(env: gymnasium.Env[Any, Any], steps: int) -> Work:
    """Steps with random actions, resets included."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(ENV_ACTIONS)]

    def work() -> int:
        for action in islice(cycle(actions), steps):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()
        return steps

    return work


def batch_steps(envs: VectorEnv[Any, Any, Any], calls: int) -> Work:
    """Calls of `step` with random actions, resets included. The unit is one step of one env."""
    envs.reset(seed=0)
    envs.action_space.seed(0)
    actions = [envs.action_space.sample() for _ in range(BATCH_ACTIONS)]
    resets_apart = envs.metadata["autoreset_mode"] == AutoresetMode.NEXT_STEP

    def work() -> int:
        ends = 0
        for action in islice(cycle(actions), calls):
            terminated = envs.step(action)[2]
            ends += bool(terminated[0] and terminated.all())
        # A call that only resets the whole batch takes time, but is no step.
        return envs.num_envs * (calls - ends if resets_apart else calls)

    return work
