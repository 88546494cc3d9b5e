"""Calling the kernel on several threads; `kernel/sharing.py` divides the batch between them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np

from memg_env.errors import check_at_least
from memg_env.kernel.batch import OK, UNFINISHED
from memg_env.kernel.jit import IS_COMPILED
from memg_env.kernel.sharing import new_call

MIN_ENVS_A_THREAD = 512  # with fewer, waking a thread costs about what it saves

_CALLS_BEGUN = np.zeros(1, np.int64)


def thread_count(envs: int, threads: int | None) -> int:
    check_at_least(threads=(threads, 1))
    if threads is None:
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        threads = max(min(cores, envs // MIN_ENVS_A_THREAD), 1)
    return min(threads, envs) if IS_COMPILED else 1


def run_on_threads(
    kernel: Callable[..., int], own_arguments: Sequence[tuple[Any, ...]], envs: int, *common: Any
) -> int:
    """Start a thread for each tuple of arguments, and return the worst status."""
    call = new_call(envs, len(own_arguments), _CALLS_BEGUN)
    if len(own_arguments) == 1:
        return kernel(*own_arguments[0], 0, call, *common)
    helpers = [
        _helper(os.getpid(), thread).submit(kernel, *own_arguments[thread], thread, call, *common)
        for thread in range(1, len(own_arguments))
    ]
    status = kernel(*own_arguments[0], 0, call, *common)
    if status != OK:
        status = max(status, *(helper.result() for helper in helpers))
    return OK if status == UNFINISHED else status


@cache
def _helper(process_id: int, thread: int) -> ThreadPoolExecutor:
    """Each process has its own, since a fork copies no threads."""
    return ThreadPoolExecutor(1, f"memg-{thread}")
