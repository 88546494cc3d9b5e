"""Series with rare values far above all others, such as a market's prices."""

from collections.abc import Sequence

import numpy as np

from memg_env.array_types import Floats, Singles

ORDINARY = 0.9  # the quantile of a series' size
SPIKE = 10.0  # times that size


def ordinary_sizes(observations: Singles, names: Sequence[str]) -> Floats:
    """For each entry, its series' ordinary size if spikes dwarf that, and otherwise infinity.

    The env divides a series by its 99th percentile, so there spikes would hide all other values.
    """
    sizes: dict[str, float] = {}
    series = [name.rpartition("[+")[0] for name in names]
    for name, values in zip(series, np.abs(observations.T), strict=True):
        if name and name not in sizes and values.any():  # its nearest entry speaks for all
            size = float(np.quantile(values[values > 0], ORDINARY))
            sizes[name] = size if SPIKE * size < min(values.max(), 1) else np.inf
    return np.array([sizes.get(name, np.inf) for name in series])
