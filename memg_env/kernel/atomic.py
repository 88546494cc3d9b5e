"""An atomic addition, which numba does not offer on a CPU."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

Counters = NDArray[np.int64]


def fetch_add(counter: Counters, amount: int) -> int:
    """Add to `counter[0]`, and return what it held before. Only compiled code is atomic."""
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
