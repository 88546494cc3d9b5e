"""Random numbers that follow from a secret, and are the same everywhere."""

import hashlib
from typing import Any

import numpy as np
from numpy.typing import NDArray


class SecretDraws(np.random.Generator):
    """`random` and `below` come from SHAKE-128, which no machine or release of numpy changes.

    Some of its numbers also tell nothing of the others. The other methods are numpy's own, for the
    events of users' devices.
    """

    def __init__(self, key: str) -> None:
        self._key, self._calls = key, 0
        super().__init__(np.random.PCG64(int.from_bytes(self._bytes(32))))

    def random(self, size: Any = None, dtype: Any = float, out: Any = None) -> Any:
        shape = () if size is None else size
        words = np.frombuffer(self._bytes(4 * int(np.prod(shape))), "<u4")
        return (words / 2.0**32).reshape(shape)[()]

    def below(self, limit: int, count: int) -> NDArray[np.intp]:
        """`count` whole numbers from 0 to `limit` - 1."""
        return (self.random(count) * limit).astype(np.intp)

    def _bytes(self, length: int) -> bytes:
        self._calls += 1
        return hashlib.shake_128(f"{self._key} {self._calls}".encode()).digest(length)
