"""Arrays that one thread writes in every step."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from memg_env.kernel.jit import inline

CACHE_LINE_BYTES = 64


def scratch(count: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """Zeros on cache lines of their own: two cores would fight over a shared one."""
    size = count * np.dtype(dtype).itemsize
    room = np.zeros(size + 2 * CACHE_LINE_BYTES, np.uint8)
    start = -room.ctypes.data % CACHE_LINE_BYTES
    return room[start : start + size].view(dtype)


@inline
def copy_into(source: NDArray[Any], target: NDArray[Any]) -> None:
    """Fill the beginning of `target`."""
    for index in range(len(source)):
        target[index] = source[index]
