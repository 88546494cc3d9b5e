"""Worker processes that start afresh, yet need no main guard in the user's script."""

import pickle
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import cloudpickle
from joblib.externals.loky.backend import get_context


def fresh_processes(count: int, prepare: Callable[[], object] = int) -> ProcessPoolExecutor:
    """Unlike "spawn", loky does not run the script again. Each process first calls `prepare`."""
    # Not loky's own executor, which replaces a worker that grows, as by importing torch.
    return ProcessPoolExecutor(count, get_context("loky"), _call, (cloudpickle.dumps(prepare),))


def call_in_fresh_process(function: Callable[[], Any]) -> Any:
    """The function may refer to classes of the user's script."""
    with fresh_processes(1) as pool:
        return pool.submit(_call, cloudpickle.dumps(function)).result()


def _call(function: bytes) -> Any:
    return pickle.loads(function)()
