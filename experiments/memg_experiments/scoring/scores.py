"""The gap and the score, on costs summed over episodes."""

import numpy as np
from numpy.typing import NDArray

Costs = NDArray[np.float64]  # one for each episode

RESAMPLES = 2000


def gap(cost: Costs, oracle: Costs) -> float:
    """(cost − oracle) / |oracle|"""
    return float((cost.sum() - oracle.sum()) / abs(oracle.sum())) if oracle.sum() else np.nan


def score(cost: Costs, idle: Costs, oracle: Costs) -> float:
    """(idle − cost) / (idle − oracle), or NaN where there is nothing to save."""
    return float(_share_of_saving(idle - cost, idle, oracle, np.ones(len(idle))))


def saving_interval(saving: Costs, idle: Costs, oracle: Costs, seed: int) -> tuple[float, float]:
    """The 95% bootstrap interval of a saving, as a share of the oracle's saving over idle.

    With `idle - cost` it is the interval of a score; with `other - cost`, of a paired difference.
    """
    rng, count = np.random.default_rng(seed), len(idle)
    shares = np.array(
        [
            _share_of_saving(
                saving, idle, oracle, np.bincount(rng.integers(count, size=count), minlength=count)
            )
            for _ in range(RESAMPLES)
        ]
    )
    if np.isnan(shares).all():
        return np.nan, np.nan
    low, high = np.nanquantile(shares, [0.025, 0.975])
    return float(low), float(high)


def _share_of_saving(
    saving: Costs, idle: Costs, oracle: Costs, weights: NDArray[np.number]
) -> float:
    possible = (weights * (idle - oracle)).sum()
    is_rounding = possible <= 1e-9 * (1 + (weights * np.abs(idle)).sum())
    return np.nan if is_rounding else (weights * saving).sum() / possible
