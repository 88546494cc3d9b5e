"""Refusing a batch that this machine cannot hold, before any of it is allocated."""

from memg_env.model.network import Network
from memg_env.simulator.program import new_state
from memg_env.utils.errors import InputError

SMALL_BYTES = 100_000_000  # so that a usual start does not load psutil
OBSERVATION_BYTES = 24  # for an entry: its bounds in the batch's space, and two steps' values


def state_bytes(network: Network, steps: int, keeps_table: bool = False) -> int:
    """Of one env, which holds the series of that many steps."""
    return sum(array.nbytes for array in new_state(network, 1, keeps_table, steps=steps))


def check_memory(what: str, count: int, bytes_each: int) -> None:
    if (needed := int(count) * bytes_each) < SMALL_BYTES:
        return
    import psutil

    if needed > (free := psutil.virtual_memory().available):
        raise InputError(
            f"{what}: {count:,} would need about {needed / 1e9:,.1f} GB of memory, but "
            f"{free / 1e9:,.1f} GB are free, which is enough for {free // bytes_each:,}"
        )
