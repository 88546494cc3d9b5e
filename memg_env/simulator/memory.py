"""Refusing a batch that this machine cannot hold, before any of it is allocated."""

from memg_env.agent.task import Task
from memg_env.model.network import Network
from memg_env.simulator.config import EnvConfig
from memg_env.simulator.program import new_state
from memg_env.utils.errors import InputError

SMALL_BYTES = 100_000_000  # so that an ordinary start does not load psutil
OBSERVATION_BYTES = 24  # for an entry: its bounds in the batch's space, and two steps' values


def state_bytes(network: Network, steps: int, keeps_table: bool = False) -> int:
    """Of one env, which holds the series of that many steps."""
    return sum(array.nbytes for array in new_state(network, 1, keeps_table, steps=steps))


def env_bytes(task: Task, config: EnvConfig, differentiable: bool) -> int:
    """About the most that one env of a batch with these options holds at a time."""
    network, steps = task.network, task.episode_steps
    state = state_bytes(network, steps)
    observation = OBSERVATION_BYTES * len(task.layout.names)
    total = state + observation
    if config.reward != "cost":  # the idle run, which shares the series
        total += state_bytes(network, 1) + observation
    if config.initial_stocks is not None:  # the trial of a start
        total += state
    if config.varied_share or differentiable:  # viable bounds, and further series or a tape
        episode = state_bytes(network, steps, keeps_table=True) + 32 * steps * len(network.actions)
        total += 2 * episode * (bool(config.varied_share) + differentiable)
    return total


def check_memory(what: str, count: int, bytes_each: int) -> None:
    if (needed := int(count) * bytes_each) < SMALL_BYTES:
        return
    import psutil

    if needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{what}: {count:,} would need about {needed / 1e9:,.1f} GB of memory, but "
            f"{free / 1e9:,.1f} GB are free, which is enough for {free // bytes_each:,}"
        )
