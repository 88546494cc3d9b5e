"""Worker processes, and handing work to them."""

import gc
import multiprocessing
import os
import pickle
import queue
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

import cloudpickle
import psutil
from joblib.externals.loky.backend import get_context

MOST_ON_WINDOWS = 61  # it cannot wait for more at once
WATCH_S = 0.25

Item = TypeVar("Item")


def fresh_processes(count: int, prepare: Callable[[], object] = int) -> ProcessPoolExecutor:
    """Each first calls `prepare`. Unlike "spawn", loky does not run the user's script again."""
    if sys.platform == "win32":
        count = min(count, MOST_ON_WINDOWS)
    # Not loky's own executor, which replaces a worker that grows, as by importing torch.
    start = os.getpid(), _call, cloudpickle.dumps(prepare)
    return ProcessPoolExecutor(count, get_context("loky"), _start, start)


def forked_processes(count: int, prepare: Callable[[], object]) -> ProcessPoolExecutor:
    """They start at once and share our memory, so `prepare` need not pickle."""
    context = multiprocessing.get_context("fork")
    return ProcessPoolExecutor(count, context, _start, (os.getpid(), prepare))


def call_in_fresh_process(function: Callable[[], Any]) -> Any:
    """The function may refer to classes of the user's script."""
    with fresh_processes(1) as pool:
        return call_all([function], pool)[0]


def call_all(functions: Iterable[Callable[[], Item]], pool: Executor | None) -> list[Item]:
    """What each returns, in their order. They run in `pool`, or without one in this process."""
    if pool is None:
        return [function() for function in functions]
    return list(pool.map(_call, map(cloudpickle.dumps, functions)))


def map_unordered(
    submit: Callable[[Item], Any], waiting: deque[Item], window: Callable[[], int]
) -> Iterator[tuple[Item, Any]]:
    """Each item with its future, as soon as that is done. The caller may change `waiting`.

    Only `window()` items are under way at a time, so that results do not pile up. It is asked again
    and again while nothing finishes, and may raise to give up.
    """
    running: dict[Any, Item] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    while waiting or running:
        for _ in range(min(window() - len(running), len(waiting))):
            future = submit(waiting[0])
            running[future] = waiting.popleft()
            future.add_done_callback(finished.put)
        try:
            future = finished.get(timeout=WATCH_S)
        except queue.Empty:
            continue
        yield running.pop(future), future


def _start(parent: int, *prepare: Any) -> None:
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()
    gc.freeze()  # or each full collection would go through all the imports, and copy their pages
    function, *arguments = prepare
    function(*arguments)


def _end_with(parent: int) -> None:
    """Not by `os.getppid`, which on Windows still names a parent that has died."""
    with suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(WATCH_S)
    os._exit(1)


def _call(function: bytes) -> Any:
    return pickle.loads(function)()
