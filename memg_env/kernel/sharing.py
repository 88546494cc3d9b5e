"""Work stealing: how the threads of one call divide a batch, without a lock or the GIL.

Each thread works through a share of its own, which stays in its core's cache, and then helps with
the others. So nothing waits for a thread that wakes late. Thread 0 is the caller.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from memg_env.kernel.jit import inline

Counters = NDArray[np.int64]
Turn = tuple[np.uint32, np.uint32]  # the first env, and the one after the last

LEAST_ENVS_A_TURN = 8
MAX_POLLS = 30_000  # about 0.1 ms, which is what sleeping and waking would cost


def fetch_add(counter: Counters, amount: int) -> int:
    """Add to `counter[0]`, and return what it held before.

    Compiled, it is atomic. numba offers no such addition on a CPU, so it is defined below.
    """
    counter[0] += amount
    return int(counter[0]) - amount


@intrinsic  # type: ignore[untyped-decorator]
def _atomic_add(_: Any, counter: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = context.make_array(counter)(context, builder, values[0]).data
        return builder.atomic_rmw("add", address, values[1], "seq_cst")

    return types.int64(counter, types.int64), emit


@overload(fetch_add, jit_options={"_nrt": False, "forceinline": True})  # type: ignore[untyped-decorator]
def _compiled_fetch_add(counter: Any, amount: Any) -> Any:
    def add(counter: Any, amount: Any) -> Any:
        return _atomic_add(counter, amount)

    return add


class Call(NamedTuple):
    """Several threads need a new one each time, so that a late one finds nothing left to do."""

    envs: int
    tally: Counters  # the envs taken from each share, then the envs done; a cache line each
    calls_begun: Counters  # in this process
    number: int  # what `calls_begun` holds during this call


def new_call(envs: int, threads: int, calls_begun: Counters) -> Call:
    return Call(envs, np.zeros((threads + 1, 8), np.int64), calls_begun, calls_begun.item() + 1)


@inline
def first_turn(call: Call, thread: int) -> Turn:
    if _is_alone(call):
        return np.uint32(0), np.uint32(call.envs)
    if thread == 0:
        fetch_add(call.calls_begun, 1)
    return next_turn(call, thread, 0)


@inline
def next_turn(call: Call, thread: int, done: int | np.uint32) -> Turn:
    """Report some envs as done, and take the next. None is left if the turn is empty."""
    if _is_alone(call):
        return np.uint32(0), np.uint32(0)
    threads = len(call.tally) - 1
    fetch_add(call.tally[threads], int(done))
    for offset in range(threads):
        share = (thread + offset) % threads
        start, end = call.envs * share // threads, call.envs * (share + 1) // threads
        # Half of what is left: long turns are quicker, and short ones let the threads end together.
        size = max((end - start - fetch_add(call.tally[share], 0)) // 2, LEAST_ENVS_A_TURN)
        first = start + fetch_add(call.tally[share], size)
        if first < end:
            return np.uint32(first), np.uint32(min(first + size, end))
    return np.uint32(0), np.uint32(0)


@inline
def finish(call: Call, thread: int) -> bool:
    """Wait a moment for the other threads, and say whether all envs are done.

    A helper stays on until the next call has begun. It then finds the GIL free and its work queued,
    and nothing has to wake it.
    """
    if _is_alone(call):
        return True
    done = call.tally[-1]
    counter, goal = (call.calls_begun, call.number + 1) if thread else (done, call.envs)
    for _ in range(MAX_POLLS):
        if fetch_add(counter, 0) >= goal:
            break
    return fetch_add(done, 0) == call.envs


@inline
def _is_alone(call: Call) -> bool:
    return len(call.tally) == 2
