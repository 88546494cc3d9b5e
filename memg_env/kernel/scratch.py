"""Arrays that one thread writes in every step."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

CACHE_LINE_BYTES = 64


def scratch(count: int, dtype: DTypeLike = float) -> NDArray[Any]:
    """Zeros on cache lines of their own: two cores would fight over a shared one."""
    size = count * np.dtype(dtype).itemsize
    room = np.zeros(size + 2 * CACHE_LINE_BYTES, np.uint8)
    start = -room.ctypes.data % CACHE_LINE_BYTES
    return room[start : start + size].view(dtype)
