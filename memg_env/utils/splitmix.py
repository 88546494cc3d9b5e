"""The SplitMix64 generator on arrays, so that each env has a random stream of its own.

Number k of the stream with a given key is `mix_bits(key + k · GOLDEN)`. `kernel/reset.py` has the
compiled twin.
"""

import numpy as np
from numpy.typing import NDArray

from memg_env.utils.array_types import Floats

GOLDEN = np.uint64(0x9E3779B97F4A7C15)

Bits = NDArray[np.uint64]


def mix_bits(bits: Bits) -> Bits:
    """SplitMix64's output function."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def uniforms(keys: Bits, count: int) -> Floats:
    """[key, count]: the first numbers of each key's stream, from 0 to below 1."""
    bits = mix_bits(keys[:, None] + np.arange(1, count + 1, dtype=np.uint64) * GOLDEN)
    return (bits >> np.uint64(11)) / 2.0**53
