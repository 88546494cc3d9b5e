"""Sharing a batch between threads. The kernel releases the GIL."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

from memg_env.errors import check_at_least

MIN_ENVS_A_THREAD = 512  # with fewer, waking a thread costs about what it saves


def shares_of(count: int, threads: int | None) -> list[tuple[int, int]]:
    """Each thread's first env, and the one after its last."""
    check_at_least(threads=(threads, 1))
    if threads is None:
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        threads = max(min(cores, count // MIN_ENVS_A_THREAD), 1)
    threads = min(threads, count)
    return list(pairwise(count * k // threads for k in range(threads + 1)))


def run_shares(kernel: Callable[..., int], shares: Sequence[tuple[Any, ...]], *common: Any) -> int:
    """Call the kernel once for each share's arguments, and return the worst status."""
    if len(shares) == 1:
        return kernel(*shares[0], *common)
    others = [_pool(os.getpid()).submit(kernel, *share, *common) for share in shares[1:]]
    return max(kernel(*shares[0], *common), *(other.result() for other in others))


@cache
def _pool(process_id: int) -> ThreadPoolExecutor:
    """One for each process, since a fork copies no threads."""
    return ThreadPoolExecutor(thread_name_prefix="memg")
