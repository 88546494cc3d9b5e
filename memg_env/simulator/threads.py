"""Calling the kernel on several threads; `kernel/sharing.py` divides the batch between them."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from typing import Any

import numpy as np

from memg_env.kernel.batch import OK, UNFINISHED
from memg_env.kernel.jit import IS_COMPILED, specialise
from memg_env.kernel.sharing import new_call

Kernel = Callable[..., int]

MIN_ENVS_A_THREAD = 512  # with fewer, waking a thread costs about what it saves

_CALLS_BEGUN = np.zeros(1, np.int64)


def thread_count(envs: int, threads: int | None) -> int:
    if threads is None:
        useful = envs // MIN_ENVS_A_THREAD
        threads = min(useful, _usable_cores()) if useful > 1 else 1
    return min(threads, envs) if IS_COMPILED else 1


def _usable_cores() -> int:
    """Within the process's affinity and its container's quota."""
    try:
        import joblib  # it loads slowly, and only a large batch needs it
    except RuntimeError:  # the main thread has ended, so no helper would start either
        return 1
    return joblib.cpu_count()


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
    helpers: list[Future[int]] = []
    try:
        for thread in range(1, len(own_arguments)):
            helper = _helper(os.getpid(), thread)
            try:
                helpers.append(helper.submit(kernel, *own_arguments[thread], thread, call, *common))
            except RuntimeError:  # the main thread has ended; the caller takes over all shares
                break
        status = kernel(*own_arguments[0], 0, call, *common)
        if status != OK:
            status = max([status, *(helper.result() for helper in helpers)])
    except BaseException:  # such as Ctrl-C: a helper still at work would spoil the next episode
        _wait_for_helpers(len(own_arguments))
        raise
    return OK if status == UNFINISHED else status


def _wait_for_helpers(threads: int) -> None:
    for thread in range(1, threads):
        with suppress(RuntimeError):
            _helper(os.getpid(), thread).submit(int).result()  # each works in order


@cache
def _helper(process_id: int, thread: int) -> ThreadPoolExecutor:
    """Each process has its own, since a fork copies no threads."""
    return ThreadPoolExecutor(1, f"memg-{thread}")
