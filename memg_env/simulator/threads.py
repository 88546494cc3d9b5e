"""Calling the kernel on several threads; `kernel/sharing.py` divides the batch between them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

from memg_env.errors import check_count
from memg_env.kernel.batch import OK, UNFINISHED
from memg_env.kernel.jit import IS_COMPILED, specialise
from memg_env.kernel.sharing import new_call

Kernel = Callable[..., int]

MIN_ENVS_A_THREAD = 512  # with fewer, waking a thread costs about what it saves

_CALLS_BEGUN = np.zeros(1, np.int64)


def thread_count(envs: int, threads: int | None) -> int:
    check_count("threads", 1 if threads is None else threads)
    if threads is None:
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
        threads = max(min(cores, envs // MIN_ENVS_A_THREAD), 1)
    return min(threads, envs) if IS_COMPILED else 1


def bind(
    function: Kernel, own_arguments: Sequence[tuple[Any, ...]], envs: int, *examples: Any
) -> Kernel:
    """Runs on a thread for each tuple of arguments. It takes the rest, typed like `examples`."""
    call = new_call(envs, len(own_arguments), _CALLS_BEGUN)
    kernel = specialise(function, *own_arguments[0], 0, call, *examples)
    if len(own_arguments) == 1:
        return partial(kernel, *own_arguments[0], 0, call)
    return partial(_run_on_threads, kernel, own_arguments, envs)


def _run_on_threads(
    kernel: Kernel, own_arguments: Sequence[tuple[Any, ...]], envs: int, *common: Any
) -> int:
    """Returns the worst status."""
    call = new_call(envs, len(own_arguments), _CALLS_BEGUN)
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
